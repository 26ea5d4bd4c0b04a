"""`robust-perception view`."""

import argparse
from pathlib import Path

from robust_perception.cli.flags import flag_of, flag_values
from robust_perception.cli.printing import gap_in_words, model_as_text
from robust_perception.errors import InputError
from robust_perception.geometry.poses import transform
from robust_perception.io.clouds.reader import read_cloud_or_plan
from robust_perception.report.console import printable, tell
from robust_perception.report.map_layers import layers_of
from robust_perception.report.plots import BLUE, ORANGE
from robust_perception.report.viewer import Layer, check_viewer, show
from robust_perception.scans.preparation import usable_points
from robust_perception.scans.register import register_scans
from robust_perception.scans.settings import ScanSettings

_COLOURS = {'': 'grey', BLUE: 'blue', ORANGE: 'orange'}


def run(options: argparse.Namespace) -> int:
    settings = flag_values(options, ScanSettings) | {
        name: getattr(options, name) for name in ('source_up', 'target_up')
    }
    given = [flag_of(name) for name, value in settings.items() if value is not None]
    if given and options.target is None:
        raise InputError(f'{given[0]} is for registering a pair, and no TARGET is given')
    check_viewer()
    if options.target is None:
        _show(options.source, layers_of(Path(options.source)))
        return 0

    source, target = map(read_cloud_or_plan, (options.source, options.target))
    estimate = register_scans(source, target, **settings)
    print(model_as_text('rigid', estimate, gap_in_words(estimate, options.method)))
    source, target = source[usable_points(source)], target[usable_points(target)]
    if estimate.model is not None:
        source = transform(estimate.model, source)
    if len(source) or len(target):
        state = 'registered' if estimate.ok else f'NOT registered ({estimate.status})'
        layers = [Layer('target points', target, BLUE), Layer('source points', source, ORANGE)]
        _show(f'{state}: {options.source} to {options.target}', layers)
    return 0 if estimate.ok else 1


def _show(title: str, layers: list[Layer]) -> None:
    legend = ', '.join(f'{len(each.places)} {each.name} in {_COLOURS[each.colour]}' for each in layers)
    print(legend, flush=True)
    tell('drag to turn, Ctrl-drag to move, scroll to zoom; Q closes the window')
    show(printable(title), layers)
