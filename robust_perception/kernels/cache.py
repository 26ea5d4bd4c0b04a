"""Takes the place of numba's cache in each kernel, on the numba series whose internals have been tried.

numba's own ignores a read-only folder, lets a full disk or a torn file end the solve, and numbers its files
through an index that two nodes, started together, can both rewrite. Here a file's name says what it holds.
"""

import pickle
import sys
from functools import cache
from typing import Any, ClassVar

import numba
import numpy as np

from robust_perception.kernels import store
from robust_perception.kernels.fingerprint import digest, fingerprint

KNOWN_NUMBA = numba.__version__.startswith(tuple(f'0.{series}.' for series in range(55, 69)))
if KNOWN_NUMBA:
    try:
        from numba.core import serialize, sigutils
        from numba.core.compiler import CompileResult
        from numba.core.runtime import rtsys
    except ImportError:
        KNOWN_NUMBA = False

COMPILING = (
    'compiling the solvers, which can take a minute and is needed once. '
    '`robust-perception compile` does it ahead of time'
)
TOOLS = numba.__version__, np.__version__, sys.version


class KernelCache:
    loaded: ClassVar[list[tuple[Any, Any]]] = []
    """Each kernel that this process has loaded, with its argument types."""
    compiled: ClassVar[int] = 0
    unsaved: ClassVar[int] = 0
    cache_path = None  # For a kernel's `stats`.

    def __init__(self, kernel: Any) -> None:
        function = kernel.py_func
        self._kernel = kernel
        self._family = f'{function.__module__}.{function.__name__}.{sys.implementation.cache_tag}.'

    def holds(self, sig: Any) -> bool:
        return store.read(self._name(sig, self._kernel.targetctx.codegen())) is not None

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        data = store.read(self._name(sig, target_context.codegen()))
        if data is None:
            store.say_once(COMPILING)
            return None
        self.loaded.append((self._kernel, sig))
        # Loading needs only the symbols that numba's runtime defines, and not the compiler's slow imports.
        rtsys.initialize(target_context)
        if b'_numba_hashsecret' in data:
            target_context.refresh()
        return CompileResult._rebuild(target_context, *pickle.loads(data))

    def save_overload(self, sig: Any, cres: Any) -> None:
        KernelCache.compiled += 1
        if cres.library.has_dynamic_globals:  # It holds addresses of this process.
            return
        # Closures share a name, so one does not outdate another.
        version = '' if self._kernel.py_func.__closure__ else fingerprint(self._kernel)
        data = serialize.dumps(cres._reduce())
        if not store.write(self._name(sig, cres.library.codegen), data, self._family, version):
            KernelCache.unsaved += 1
            store.say_once(unsaved_message())

    def _name(self, sig: Any, codegen: Any) -> str:
        types = [_described(each) for each in sigutils.normalize_signature(sig)[0]]
        variant = digest(types, codegen.magic_tuple(), TOOLS, getattr(numba.config, 'BOUNDSCHECK', None))
        return f'{self._family}{fingerprint(self._kernel)}.{variant}.nbc'


@cache
def package_version() -> str:
    """Changes with any of the source, and with the tools that compile it."""
    return digest(TOOLS, [path.read_bytes() for path in sorted(store.PACKAGE.rglob('*.py'))])


def unsaved_message() -> str:
    return (
        f'cannot store the compiled solvers in {" or ".join(map(str, store.folders()))}, so every start '
        'compiles them: set NUMBA_CACHE_DIR to a folder that is writable and has room'
    )


def _described(kind: Any) -> Any:
    """A named tuple's type does not name its fields."""
    if isinstance(kind, numba.types.BaseTuple):
        return (
            str(kind),
            getattr(kind, 'fields', ()),
            [_described(each) for each in getattr(kind, 'types', ())],
        )
    return str(kind)
