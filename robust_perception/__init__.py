"""Outlier-robust registration for robots whose measurements are mostly wrong.

The names in `__all__` are the public interface. Submodules are private and may change.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from robust_perception.errors import InputError
    from robust_perception.estimate import Estimate
    from robust_perception.fitting.fit import fit
    from robust_perception.io.clouds import read_cloud
    from robust_perception.problems.protocol import Problem
    from robust_perception.scans.register import register_scans

__all__ = ['Estimate', 'InputError', 'Problem', 'fit', 'read_cloud', 'register_scans']

# Loaded on first use, because numba and scipy take a second to import.
_HOMES = {
    'Estimate': 'estimate',
    'InputError': 'errors',
    'Problem': 'problems.protocol',
    'fit': 'fitting.fit',
    'read_cloud': 'io.clouds',
    'register_scans': 'scans.register',
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f'module {__name__!r} has no attribute {name!r}')
    return getattr(import_module(f'{__name__}.{_HOMES[name]}'), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
