"""`functools.cached_property` without its lock, which before Python 3.12 all instances share."""

from collections.abc import Callable
from typing import Any, Generic, TypeVar

Value = TypeVar('Value')


class lazy(Generic[Value]):
    """Threads that ask the same instance at once may each compute it."""

    def __init__(self, compute: Callable[[Any], Value]) -> None:
        self._compute, self.__doc__ = compute, compute.__doc__

    def __get__(self, instance: Any, _: type | None = None) -> Value:
        if instance is None:
            return self  # type: ignore[return-value]
        return instance.__dict__.setdefault(self._compute.__name__, self._compute(instance))
