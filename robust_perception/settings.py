"""Settings, declared once. Keywords, flags, ROS parameters, the YAML and the docs derive from these."""

import difflib
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields
from typing import Any, TypeVar

from robust_perception.errors import InputError
from robust_perception.limits import check_count

SettingsType = TypeVar('SettingsType', bound='Settings')


@dataclass(frozen=True)
class Declaration:
    """One setting. Its type is that of its default: bool, int, float, str, or a (low, high) pair."""

    default: Any
    help: str
    unit: str = ''
    low: float = 0
    high: float = math.inf
    choices: tuple[str, ...] = ()
    read_only: bool = False
    """A node takes it at launch only, so that no DDS peer can change it."""

    @property
    def allowed(self) -> str:
        """The allowed values, as a phrase."""
        if isinstance(self.default, bool):
            return 'true or false'
        if isinstance(self.default, str):
            return 'one of ' + ', '.join(self.choices) if self.choices else 'text'
        span = f'from {self.low:g} ' + ('up' if math.isinf(self.high) else f'to {self.high:g}')
        if isinstance(self.default, tuple):
            return f'two numbers {span}, the lower first'
        return f'a whole number {span}' if isinstance(self.default, int) else f'a number {span}'

    @property
    def values(self) -> str:
        """What it takes and when, as a phrase."""
        unit = f' ({self.unit})' if self.unit else ''
        return self.allowed + unit + (', at launch only' if self.read_only else '')

    def checked(self, name: str, value: Any) -> Any:
        """The value in the declared type. None stands for the default."""
        if isinstance(value, str):
            check_count(name, len(value), 'characters')
        try:
            return self.default if value is None else self._convert(value)
        except (TypeError, ValueError, OverflowError):
            raise InputError(f'{name} must be {self.allowed}, not {value!r}') from None

    def _convert(self, value: Any) -> Any:
        if isinstance(self.default, bool | str):
            if not isinstance(value, type(self.default)) or (self.choices and value not in self.choices):
                raise ValueError
            return value
        if not isinstance(self.default, tuple):
            return self._number(value, type(self.default))
        low, high = (self._number(end, float) for end in value)
        if isinstance(value, str) or (high and low > high):
            raise ValueError
        return low, high

    def _number(self, value: Any, kind: type) -> Any:
        number = float(value)  # YAML 1.1 reads 1e-06 as text, so numbers also arrive as strings.
        in_range = math.isfinite(number) and self.low <= number <= self.high
        if isinstance(value, bool) or not in_range or kind(number) != number:
            raise ValueError
        return kind(number)


def setting(default: Any, help: str, **limits: Any) -> Any:
    """Declare a field of a `Settings` dataclass."""
    return field(default=default, metadata={'declaration': Declaration(default, help, **limits)})


def unknown_name(kind: str, name: str, known: Iterable[str]) -> str:
    """A message that names the nearest right spelling, or else all of them."""
    known = list(known)
    nearest = difflib.get_close_matches(name, known, n=1)
    hint = f'did you mean {nearest[0]!r}?' if nearest else 'choose from ' + ', '.join(known)
    return f'unknown {kind} {name!r}: {hint}'


@dataclass(frozen=True)
class Settings:
    """A group of settings that cannot hold an invalid value."""

    def __post_init__(self) -> None:
        for name, declaration in self.declarations().items():
            object.__setattr__(self, name, declaration.checked(name, getattr(self, name)))

    @classmethod
    def declarations(cls) -> dict[str, Declaration]:
        return {each.name: each.metadata['declaration'] for each in fields(cls)}

    @classmethod
    def from_values(cls: type[SettingsType], values: Mapping[str, Any]) -> SettingsType:
        known = cls.declarations()
        for name in values:
            if name not in known:
                raise InputError(unknown_name('setting', name, known))
        return cls(**values)
