"""`robust-perception compile`."""

import argparse
import compileall
import multiprocessing
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial

from robust_perception.compiled import threads
from robust_perception.errors import InputError
from robust_perception.kernels import store
from robust_perception.kernels.cache import KNOWN_NUMBA, KernelCache, unsaved_message
from robust_perception.kernels.preloading import preload
from robust_perception.report.console import tell
from robust_perception.simulation import warm_up


def run(options: argparse.Namespace) -> int:
    started = time.monotonic()
    tell('compiling the solvers, which takes about a minute unless they are cached')
    # A node that may not write bytecode would otherwise parse the whole package at every start.
    compileall.compile_dir(store.PACKAGE, quiet=2)
    # numba compiles under one lock, so only more processes use more cores.
    context = multiprocessing.get_context('forkserver')
    context.set_forkserver_preload([__name__])
    workers = threads() if KNOWN_NUMBA else 1  # Two that write to the stock cache can mix up its index.
    with ProcessPoolExecutor(min(workers, len(warm_up.PARTS)), context) as processes:
        for name, _ in zip(warm_up.PARTS, processes.map(_stored, warm_up.PARTS.values()), strict=True):
            tell(f'{name}: ready after {time.monotonic() - started:.0f} s')

    def list_kernels(of_node: Callable[[], None]) -> None:
        with ProcessPoolExecutor(1, context) as fresh:  # So that the list holds no other node's kernels.
            fresh.submit(_stored, partial(preload, of_node)).result()

    with ThreadPoolExecutor(workers) as waiting:
        list(waiting.map(list_kernels, warm_up.OF_NODES))
    return 0


def _stored(job: Callable[[], None]) -> None:
    store.LOG.disabled = True
    job()
    if KernelCache.unsaved:
        raise InputError(unsaved_message())
