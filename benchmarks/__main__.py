"""`python -m benchmarks [NAME...]`: runs the named benchmarks, or all. Exits with 1 if a target is missed."""

import argparse
import sys
from importlib import import_module

NAMES = (
    'scan_pairs',
    'tracking',
    'scan_confidence',
    'levelled_search',
    'matches',
    'image_pairs',
    'real_matches',
    'match_confidence',
    'million_matches',
    'breakdown',
    'planar_and_panorama',
    'gtm',
    'tree_search',
    'ibco',
    'graph_accuracy',
    'graph_confidence',
    'graph_speed',
    'graph_breakdown',
    'cholesky',
    'loop_stream',
    'nclt_mapping',
    'live_chain',
    'node_start',
    'bag_memory',
    'large_files',
    'survey',
    'growth',
    'soak',
)


def main() -> int:
    parser = argparse.ArgumentParser(prog='python -m benchmarks')
    parser.add_argument('names', nargs='*', metavar='NAME', help=', '.join(NAMES))
    parser.add_argument('--minutes', type=float, default=20.0, help='how long soak runs (default: 20)')
    parser.add_argument('--apart', action='store_true', help='soak gives each node a process of its own')
    arguments = parser.parse_args()
    names, options = (
        arguments.names or NAMES,
        {'soak': {'minutes': arguments.minutes, 'apart': arguments.apart}},
    )
    if unknown := set(names) - set(NAMES):
        parser.error(f'no benchmark is named {", ".join(sorted(unknown))}')
    missed = []
    for name in names:
        print(f'\n## {name}\n', flush=True)
        if not import_module(f'benchmarks.{name}').main(**options.get(name, {})):
            missed.append(name)
    if missed:
        print(f'\nMissed a target: {", ".join(missed)}')
    return 1 if missed else 0


if __name__ == '__main__':
    sys.exit(main())
