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
        elif isinstance(declaration.default, bool):
            options = {'nargs': '?', 'const': True, 'type': _truth, 'metavar': 'true|false'}
        elif declaration.choices:
            options = {'metavar': '|'.join(declaration.choices)}
        help_text = f'{declaration.help} Default: {declaration.default}.'.replace('%', '%%')
        flag = name.replace('_', '-')
        group.add_argument(f'--{flag}', help=help_text, **options)
        if isinstance(declaration.default, bool):
            help_text = f'The same as --{flag} false.'
            group.add_argument(f'--no-{flag}', dest=name, action='store_const', const=False, help=help_text)


def flag_of(name: str) -> str:
    return '--' + name.replace('_', '-')


def flag_values(options: argparse.Namespace, kind: type[Settings]) -> dict[str, Any]:
    values = {name: getattr(options, name) for name in kind.declarations()}
    kind.from_values(values)  # Fail before any slow work.
    return values


def _truth(word: str) -> bool | str:
    """Any other word stays text, for the declaration to refuse."""
    return {'true': True, 'false': False}.get(word.lower(), word)
