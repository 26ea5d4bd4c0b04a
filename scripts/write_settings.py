"""Writes the node's YAML and docs/settings.md from the declarations. A test checks both."""

import json
import textwrap
from pathlib import Path

from robust_perception.io.files import write_atomically
from robust_perception.nodes.settings import ScanNodeSettings
from robust_perception.scans.settings import ScanSettings
from robust_perception.settings import Declaration

ROOT = Path(__file__).resolve().parents[1]
NOTICE = 'Written by scripts/write_settings.py from the declarations in the code.'


def unit_of(declaration: Declaration) -> str:
    return f' ({declaration.unit})' if declaration.unit else ''


def parameter_file() -> str:
    lines = [
        f'# {NOTICE}',
        '# Copy it to make your own. Every parameter can also be set while the node runs.',
    ]
    lines += ['/**:', '  ros__parameters:']
    for name, declaration in ScanNodeSettings.declarations().items():
        comment = f'{declaration.help} Takes {declaration.allowed}{unit_of(declaration)}.'
        lines += textwrap.wrap(comment, 100, initial_indent='    # ', subsequent_indent='    # ')
        lines += [f'    {name}: {json.dumps(declaration.default)}', '']
    return '\n'.join(lines)


def settings_page() -> str:
    def table(declarations: dict[str, Declaration]) -> list[str]:
        rows = [
            f'| `{name}` | `{json.dumps(each.default)}` | {each.allowed}{unit_of(each)} | {each.help} |'
            for name, each in declarations.items()
        ]
        return ['', '| Name | Default | Values | Meaning |', '|---|---|---|---|', *rows, '']

    shared = ScanSettings.declarations()
    node_only = {name: each for name, each in ScanNodeSettings.declarations().items() if name not in shared}
    return '\n'.join(
        [
            f'<!-- {NOTICE} -->',
            '# Settings',
            '',
            '## Registration',
            '',
            'Each is a keyword of `register_scans`, a flag of `robust-perception register`',
            '(`--noise-bound`) and a parameter of the node. `fit` takes the first four.',
            *table(shared),
            '## The `scan_registration` node only',
            *table(node_only),
        ]
    )


def generated_files() -> dict[Path, str]:
    return {
        ROOT / 'config/scan_registration.yaml': parameter_file(),
        ROOT / 'docs/settings.md': settings_page(),
    }


if __name__ == '__main__':
    for path, text in generated_files().items():
        write_atomically(path, text.encode())
