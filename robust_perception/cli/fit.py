"""`robust-perception fit`."""

import argparse
from dataclasses import replace

from robust_perception.cli.flags import flag_values
from robust_perception.cli.printing import as_json, gap_in_words, model_as_text
from robust_perception.errors import InputError
from robust_perception.fitting.settings import MatchSettings
from robust_perception.geometry.camera import Camera
from robust_perception.io.matches.cameras import pinhole, read_camera
from robust_perception.io.matches.columns import ONE_CAMERA_A_VIEW, TWO_VIEWS, Cameras
from robust_perception.io.matches.model_files import read_model
from robust_perception.io.matches.reader import read_match_pair, read_matches
from robust_perception.io.text import parse_number
from robust_perception.problems.catalogue import CALIBRATED, MODELS
from robust_perception.report.console import tell
from robust_perception.settings import unknown_name


def run(options: argparse.Namespace) -> int:
    if options.model not in MODELS:
        raise InputError(unknown_name('model', options.model, MODELS))
    settings, cameras = flag_values(options, MatchSettings), _cameras(options)
    _check_principal_point(options)
    initial = None if options.initial is None else read_model(options.initial)
    if options.target:
        matches = read_match_pair(options.model, options.file, options.target)
    else:
        matches = read_matches(options.model, options.file, tell)
    matches = matches.seen_by(cameras) if cameras else matches
    matches = replace(matches, principal_point=options.principal_point)
    estimate = matches.fit(initial=initial, progress=not options.no_progress, **settings)
    proof = gap_in_words(estimate, options.method, settings['certify'] is True)
    print(as_json(estimate, proof) if options.json else model_as_text(options.model, estimate, proof))
    if options.plot:
        from robust_perception.report import match_plot, plots

        figure = match_plot.match_figure(matches, estimate, bool(settings['estimate_scale']))
        plots.save_figure(figure, options.plot)
    return 0 if estimate.ok else 1


def _check_principal_point(options: argparse.Namespace) -> None:
    if options.model != 'panorama' and options.principal_point:
        raise InputError(f'the model {options.model} has no use for --principal-point')
    if options.model == 'panorama' and not (options.principal_point or options.intrinsics):
        raise InputError('--principal-point is missing: give CX CY, usually the middle of the image')


def _cameras(options: argparse.Namespace) -> Cameras | None:
    if not options.intrinsics:
        if options.model in CALIBRATED or options.intrinsics2 or options.rectified:
            raise InputError('--intrinsics is missing: give fx fy cx cy, or a calibration file')
        return None
    if options.model not in (TWO_VIEWS if options.intrinsics2 else ONE_CAMERA_A_VIEW):
        raise InputError(
            f'the model {options.model} has no use for --intrinsics{"2" if options.intrinsics2 else ""}'
        )
    first = _camera(options.intrinsics, options.rectified)
    return first, _camera(options.intrinsics2, options.rectified) if options.intrinsics2 else first


def _camera(words: list[str], rectified: bool) -> Camera:
    cells = words if len(words) > 1 else words[0].replace(',', ' ').split()
    numbers = [number for cell in cells if (number := parse_number(cell)) is not None]
    if len(numbers) == len(cells):
        return pinhole(numbers)
    if len(words) > 1:
        raise InputError(f'a camera is fx fy cx cy or one file, not {" ".join(words)!r}')
    return read_camera(words[0], rectified)
