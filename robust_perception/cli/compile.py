"""`robust-perception compile`."""

import argparse
import sys

from robust_perception.pipelines.warm_up import warm_up


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """It takes none."""


def run(options: argparse.Namespace) -> int:
    print('compiling the solvers, which takes about a minute unless they are cached', file=sys.stderr)
    warm_up()
    return 0
