"""Chooses the subcommand. Exit status: 0 for an answer, 1 for none, 2 for bad input or usage."""

import argparse
import io
import os
import sys
from collections.abc import Sequence
from contextlib import suppress
from importlib import import_module
from types import ModuleType

from robust_perception.cli.arguments import COMMANDS
from robust_perception.errors import InputError
from robust_perception.kernels.threads import THREADS, keep_blas_on_one_thread, limit_threads
from robust_perception.memory import importing
from robust_perception.report.console import tell

_WITHOUT_SOLVERS = 'play', 'demo'


def main(arguments: Sequence[str] | None = None) -> int:
    options = _parser().parse_args(arguments)
    if isinstance(sys.stdout, io.TextIOWrapper):  # A file's name may not fit the terminal's encoding.
        sys.stdout.reconfigure(errors='backslashreplace')
    try:
        keep_blas_on_one_thread()
        limit_threads(THREADS.checked('--threads', getattr(options, 'threads', None)))
        if getattr(options, 'plot', None):  # Before the work, and only then: matplotlib is slow to import.
            import_module('robust_perception.report.plots').picture_format(options.plot)
        status: int = _command(options.command).run(options)
        sys.stdout.flush()
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:  # The reader, such as `head`, has had enough.
        _drop_output()
        return 141
    except ModuleNotFoundError as error:  # colcon builds the package without its requirements.
        tell(f"robust-perception: {error}. Install the package's requirements.txt: see docs/install.md")
        return 2
    except (InputError, OSError, MemoryError) as error:
        with suppress(OSError):
            cause = 'out of memory' if isinstance(error, MemoryError) else error
            tell(f'robust-perception: {cause}')
        try:
            sys.stdout.flush()
        except OSError:  # It goes to a full disk.
            _drop_output()
        return 2
    return status


def _command(name: str) -> ModuleType:
    """Each command's imports are slow, so only the chosen one loads."""
    if (module := f'robust_perception.cli.{name}') not in sys.modules:
        with importing():
            import_module(module)
    return import_module(module)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog='robust-perception',
        description='Outlier-robust registration.',
        epilog='Exit status: 0 for an answer, 1 for none, 2 for bad input or usage.',
    )
    commands = parser.add_subparsers(dest='command', required=True, metavar='COMMAND')
    for name, (add_arguments, summary) in COMMANDS.items():
        # Abbreviations would break when a later release adds a flag.
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        add_arguments(command)
        if name not in _WITHOUT_SOLVERS:
            command.add_argument('--threads', metavar='N', help=THREADS.help)
    return parser


def _drop_output() -> None:
    """Or else Python tries again to flush it at exit, and prints a traceback."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
