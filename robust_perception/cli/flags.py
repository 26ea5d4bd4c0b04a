"""Settings as command-line flags."""

import argparse
from typing import Any

from robust_perception.settings import Settings


def add_flags(parser: argparse.ArgumentParser, kind: type[Settings]) -> None:
    """Values stay text, so that the declaration checks them as it does everywhere else."""
    group = parser.add_argument_group('settings')
    for name, declaration in kind.declarations().items():
        options: dict[str, Any] = {'metavar': declaration.unit.upper() or 'N'}
        if isinstance(declaration.default, tuple):
            options = {'nargs': 2, 'metavar': ('LOW', 'HIGH')}
        elif declaration.choices:
            options = {'metavar': '|'.join(declaration.choices)}
        help_text = f'{declaration.help} Default: {declaration.default}.'.replace('%', '%%')
        group.add_argument('--' + name.replace('_', '-'), help=help_text, **options)


def flag_values(options: argparse.Namespace, kind: type[Settings]) -> dict[str, Any]:
    values = {name: getattr(options, name) for name in kind.declarations()}
    kind.from_values(values)  # Fail before any slow work.
    return values
