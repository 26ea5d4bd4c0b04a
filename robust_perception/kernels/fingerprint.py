"""A digest of all that a kernel's machine code is made from.

numba looks only at a kernel's own file, so after an upgrade it would run old copies of the kernels and
constants that come from other files.
"""

import hashlib
import sys
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any

import numpy as np
from numba.extending import is_jitted


def digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:20]


@cache
def fingerprint(kernel: Any) -> str:
    return digest(*_described(kernel, kernel.py_func.__module__.partition('.')[0], set()))


def _described(value: Any, package: str, seen: set[int]) -> Iterator[object]:
    if id(value) in seen:
        yield value.__qualname__
    elif is_jitted(value):
        seen.add(id(value))
        yield from _described(sorted(value.targetoptions.items()), package, seen)
        yield from _described(_ingredients(value.py_func, package), package, seen)
    elif isinstance(value, CodeType):
        yield value.co_code, value.co_names, value.co_varnames, value.co_argcount
        yield from _described(value.co_consts, package, seen)
    elif isinstance(value, np.ndarray):
        yield str(value.dtype), value.shape, value.tobytes()
    elif isinstance(value, set | frozenset):
        yield sorted(map(repr, value))
    elif isinstance(value, tuple | list):
        yield len(value), getattr(value, '_fields', ())
        for each in value:
            yield from _described(each, package, seen)
    elif isinstance(value, ModuleType):
        yield value.__name__
    elif (home := str(getattr(value, '__module__', ''))).partition('.')[0] == package:
        # A named tuple's class, an intrinsic, or a function with an overload beside it.
        yield Path(str(sys.modules[home].__file__)).read_bytes()
    else:
        yield getattr(value, '__name__', None) or repr(value)


def _ingredients(function: Any, package: str) -> list[Any]:
    names = sorted(set(_names_in(function.__code__)))
    used = [function.__globals__[name] for name in names if name in function.__globals__]
    modules = [each for each in used if isinstance(each, ModuleType) and each.__name__.startswith(package)]
    used += [vars(module)[name] for module in modules for name in names if name in vars(module)]
    cells = [cell.cell_contents for cell in function.__closure__ or ()]
    return [function.__code__, function.__defaults__, cells, used]


def _names_in(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for each in code.co_consts:
        if isinstance(each, CodeType):
            yield from _names_in(each)
