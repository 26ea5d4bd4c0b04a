"""Chooses the subcommand. Exit status: 0 for an answer, 1 for none, 2 for bad input or usage."""

import argparse
import os
import sys
from collections.abc import Sequence
from importlib import import_module

from robust_perception.errors import InputError

_COMMANDS = {
    'register': 'find the pose between two point-cloud files, with no initial guess',
    'fit': 'fit a model to keypoint matches that are mostly wrong, with no threshold',
    'graph': 'optimise a pose graph, and throw out its false loop closures',
    'survey': 'register many unordered, levelled scans into one cloud',
    'replay': 'turn a bag into a corrected trajectory, a map and a report, without ROS',
    'play': 'publish a ROS 1 or ROS 2 bag on live topics, with /clock',
    'demo': 'map a simulated drive with the real nodes, and check the result',
    'compile': 'compile the solvers now, so that their first use is quick',
}


def main(arguments: Sequence[str] | None = None) -> int:
    arguments = sys.argv[1:] if arguments is None else arguments
    parser = argparse.ArgumentParser(
        prog='robust-perception',
        description='Outlier-robust registration.',
        epilog='Exit status: 0 for an answer, 1 for none, 2 for bad input or usage.',
    )
    commands = parser.add_subparsers(required=True, metavar='COMMAND')
    for name, summary in _COMMANDS.items():
        # Abbreviations would break when a later release adds a flag.
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        if name in arguments[:1]:  # Each command's imports are slow, so only the chosen one loads.
            module = import_module(f'robust_perception.cli.{name}')
            module.add_arguments(command)
            command.set_defaults(run=module.run)
    options = parser.parse_args(arguments)
    try:
        status: int = options.run(options)
        sys.stdout.flush()
    except InputError as error:
        print(f'robust-perception: {error}', file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:  # The reader, such as `head`, has had enough.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    return status
