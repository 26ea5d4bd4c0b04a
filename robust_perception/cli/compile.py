"""`robust-perception compile`."""

import argparse
import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor

from robust_perception.pipelines.warm_up import warm_up_graphs, warm_up_matches, warm_up_scans


def run(options: argparse.Namespace) -> int:
    print('compiling the solvers, which takes about a minute unless they are cached', file=sys.stderr)
    # numba compiles under one lock, so only a second process uses a second core. The two share no kernel.
    with ProcessPoolExecutor(1, multiprocessing.get_context('spawn')) as pool:
        graphs = pool.submit(warm_up_graphs)
        warm_up_scans()
        warm_up_matches()
        graphs.result()
    return 0
