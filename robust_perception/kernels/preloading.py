"""Loads the kernels that a warm-up needed the last time, which is quicker than running it again."""

import pickle
import sys
from collections.abc import Callable
from importlib import import_module

from robust_perception.kernels import store
from robust_perception.kernels.cache import COMPILING, KNOWN_NUMBA, KernelCache, package_version


def preload(warm_up: Callable[[], None], lazily: bool = False) -> None:
    """Afterwards nothing that `warm_up` reaches is left to compile.

    `lazily` leaves the cached kernels on disk, from where a first call loads each in some milliseconds.
    """
    version = package_version()  # Any change to the source may call a kernel with other types.
    family = f'{warm_up.__name__}.{sys.implementation.cache_tag}.'
    listed = store.read(f'{family}{version}.nbi')
    if not KNOWN_NUMBA:  # Its cache tells nothing, so an empty list marks a warm-up that has been compiled.
        if listed is None:
            store.say_once(COMPILING)
        warm_up()
        store.write(f'{family}{version}.nbi', b'', family, version)
        return
    if listed:
        for module, name, types in pickle.loads(listed):
            kernel = getattr(import_module(module), name)
            if not (lazily and kernel._cache.holds(types)):
                kernel.compile(types)
        return
    warm_up()
    # A run that compiles also takes the kernels that only other kernels call, and one that loads does not.
    if not KernelCache.compiled:
        used = [(kernel, kernel.py_func, types) for kernel, types in KernelCache.loaded]
        if all(vars(sys.modules[each.__module__]).get(each.__name__) is kernel for kernel, each, _ in used):
            data = pickle.dumps([(each.__module__, each.__name__, types) for _, each, types in used])
            store.write(f'{family}{version}.nbi', data, family, version)
