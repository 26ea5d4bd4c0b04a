"""numba's own cache, for a numba whose internals are unknown.

It does not notice a changed kernel or constant in another file, so each version of the package gets a folder.
It ignores a read-only folder, and a full disk or a damaged file ends the solve.
"""

import shutil
import sys
import threading
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba

from robust_perception.kernels import store
from robust_perception.kernels.cache import KernelCache, package_version, unsaved_message

_SETTING = threading.Lock()


def compile_with_stock_cache(function: Any, **options: Any) -> Any:
    config: Any = numba.config
    for folder in map(_current_folder, store.folders()):
        with _SETTING, suppress(RuntimeError, AttributeError):
            before, config.CACHE_DIR = config.CACHE_DIR, str(folder)
            try:
                kernel = numba.njit(cache=True, **options)(function)
            finally:
                config.CACHE_DIR = before
            # If it cannot write there, numba takes a folder that outlives an upgrade, or else raises.
            if kernel is function or Path(kernel.stats.cache_path).is_relative_to(folder):
                return kernel
    KernelCache.unsaved += 1
    store.say_once(unsaved_message())
    return numba.njit(**options)(function)


@cache
def _current_folder(parent: Path) -> Path:
    """Those of other versions are removed."""
    family = f'stock.{sys.implementation.cache_tag}.'
    folder = parent / f'{family}{package_version()}'
    with suppress(OSError):
        for old in set(parent.glob(f'{family}*')) - {folder}:
            shutil.rmtree(old)
    return folder
