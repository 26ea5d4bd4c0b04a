"""Writes the nodes' YAML and docs/settings.md from the declarations. A test checks them."""

import json
from pathlib import Path

from robust_perception.fitting.settings import MatchSettings
from robust_perception.graph.settings import GraphSettings
from robust_perception.io.files import write_atomically
from robust_perception.io.parameter_files import format_sections
from robust_perception.parameters.declarations import (
    ImageNodeSettings,
    LoopNodeSettings,
    MatchNodeSettings,
    PlaceNodeSettings,
    ScanNodeSettings,
)
from robust_perception.parameters.values import KINDS, ChainValues
from robust_perception.scans.settings import ScanSettings
from robust_perception.settings import Settings

ROOT = Path(__file__).resolve().parents[1]
NOTICE = 'Written by scripts/write_settings.py from the declarations in the code.'


def parameter_file(sections: dict[str, Settings]) -> str:
    advice = 'A parameter can also be set while the node runs, unless it says otherwise.'
    return f'# {NOTICE}\n# Copy it to make your own. {advice}\n{format_sections(sections)}'


def settings_page() -> str:
    def table(kind: type[Settings], without: type[Settings] = Settings) -> list[str]:
        rows = [
            f'| `{name}` | `{json.dumps(each.default)}` | {each.values} | {each.help} |'
            for name, each in kind.declarations().items()
            if name not in without.declarations()
        ]
        return ['', '| Name | Default | Values | Meaning |', '|---|---|---|---|', *rows, '']

    return '\n'.join(
        [
            f'<!-- {NOTICE} -->',
            '# Settings',
            '',
            '## Registration',
            '',
            'Each is a keyword of `register_scans`, a flag of `robust-perception register`',
            '(`--noise-bound`) and a parameter of the `scan_registration` and `place_matching` nodes.',
            *table(ScanSettings),
            '## The `scan_registration` node only',
            *table(ScanNodeSettings, without=ScanSettings),
            '## The `place_matching` node only',
            *table(PlaceNodeSettings, without=ScanSettings),
            '## Matches',
            '',
            'Each is a keyword of `fit`, a flag of `robust-perception fit`',
            'and a parameter of the `match_estimation` node.',
            *table(MatchSettings),
            '## The `match_estimation` node only',
            *table(MatchNodeSettings, without=MatchSettings),
            '## The `image_matching` node',
            *table(ImageNodeSettings),
            '## Pose graphs',
            '',
            'Each is a keyword of `optimize_graph`, a flag of `robust-perception graph`',
            'and a parameter of the `loop_closure` node.',
            *table(GraphSettings),
            '## The `loop_closure` node only',
            *table(LoopNodeSettings, without=GraphSettings),
        ]
    )


def generated_files() -> dict[Path, str]:
    return {
        **{ROOT / f'config/{n}.yaml': parameter_file({f'/**/{n}': kind()}) for n, kind in KINDS.items()},
        ROOT / 'config/match_estimation.yaml': parameter_file({'/**': MatchNodeSettings()}),
        ROOT / 'config/camera.yaml': parameter_file(
            {'/**/image_matching': ImageNodeSettings(), '/**/match_estimation': MatchNodeSettings()}
        ),
        ROOT / 'config/mapping.yaml': parameter_file({f'/**/{n}': ChainValues().settings(n) for n in KINDS}),
        ROOT / 'docs/settings.md': settings_page(),
    }


if __name__ == '__main__':
    for path, text in generated_files().items():
        write_atomically(path, text.encode())
