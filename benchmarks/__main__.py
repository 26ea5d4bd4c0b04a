"""`python -m benchmarks [NAME...]`: runs the named benchmarks, or all. Exits with 1 if a target is missed."""

import argparse
import sys
from importlib import import_module

NAMES = (
    'scan_pairs',
    'tracking',
    'drives',
    'replay_speed',
    'laser_logs',
    'satellite_fixes',
    'shaking',
    'lasting_maps',
    'map_quality',
    'scan_confidence',
    'levelled_search',
    'levelled_scans',
    'matches',
    'image_pairs',
    'camera_poses',
    'several_models',
    'match_scores',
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
    'graph_methods',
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
    'hunt.matches',
    'hunt.scans',
    'hunt.graphs',
)


def main() -> int:
    parser = argparse.ArgumentParser(prog='python -m benchmarks')
    parser.add_argument('names', nargs='*', metavar='NAME', help=', '.join(NAMES))
    parser.add_argument('--minutes', type=float, default=20.0, help='how long soak runs (default: 20)')
    parser.add_argument('--apart', action='store_true', help='soak gives each node a process of its own')
    parser.add_argument('--wheels', action='store_true', help='soak gives the robot its own odometry')
    parser.add_argument('--seed', type=int, help="what a hunt's trials are drawn from")
    parser.add_argument('--trials', type=int, help='how many trials a hunt draws')
    arguments = parser.parse_args()
    names = arguments.names or NAMES
    of_hunts = {name: value for name in ('seed', 'trials') if (value := getattr(arguments, name)) is not None}
    options = {name: of_hunts for name in names if name.startswith('hunt.')}
    if of_hunts and not options:
        parser.error('--seed and --trials apply to the hunts alone')
    options['soak'] = {name: getattr(arguments, name) for name in ('minutes', 'apart', 'wheels')}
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
