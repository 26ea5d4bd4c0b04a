"""`robust-perception fit`."""

import argparse
from dataclasses import replace
from typing import Any

import numpy as np

from robust_perception.cli.flags import flag_of, flag_values
from robust_perception.cli.printing import as_json, gap_in_words, model_as_text
from robust_perception.errors import InputError
from robust_perception.fitting.settings import MatchSettings
from robust_perception.geometry.camera import Camera
from robust_perception.io.images import is_image_file
from robust_perception.io.matches.cameras import pinhole, read_camera
from robust_perception.io.matches.columns import ONE_CAMERA_A_VIEW, TWO_VIEWS, Cameras, Matches
from robust_perception.io.matches.model_files import read_model
from robust_perception.io.matches.reader import read_match_pair, read_matches
from robust_perception.io.text import parse_number
from robust_perception.keypoints.image_files import match_images
from robust_perception.problems.catalogue import MODELS, NEEDING_INTRINSICS
from robust_perception.report.console import tell
from robust_perception.settings import unknown_name


def run(options: argparse.Namespace) -> int:
    if options.model not in MODELS:
        raise InputError(unknown_name('model', options.model, MODELS))
    settings, cameras = flag_values(options, MatchSettings), _cameras(options)
    _check_flags(options)
    initial = None if options.initial is None else read_model(options.initial)
    matches, images = _matches(options, cameras)
    matches = matches.seen_by(cameras) if cameras else matches
    settings['progress'] = not options.no_progress
    if options.all:
        return _run_all(options, matches, images, settings)
    estimate = matches.fit(
        initial=initial, source_up=options.source_up, target_up=options.target_up, **settings
    )
    proof = gap_in_words(estimate, options.method, settings['certify'] is True)
    print(as_json(estimate, proof) if options.json else model_as_text(options.model, estimate, proof))
    if options.plot:
        from robust_perception.report import match_plot, plots

        figure = match_plot.match_figure(matches, estimate, bool(settings['estimate_scale']), images)
        plots.save_figure(figure, options.plot)
    return 0 if estimate.ok else 1


def _run_all(
    options: argparse.Namespace, matches: Matches, images: list[np.ndarray], settings: dict[str, Any]
) -> int:
    groups = matches.fit_groups(**settings)
    found = [each for each in groups if each.ok]
    for each in groups[len(found) :]:
        tell(f'{each.status}: {each.reason}')
    if options.json:
        print(f'[{", ".join(map(as_json, found))}]')
    else:
        texts = (f'model {k}, {model_as_text(options.model, each)}' for k, each in enumerate(found, 1))
        print('\n\n'.join(texts) or 'no model')
    if options.plot:
        from robust_perception.report import match_plot, plots

        plots.save_figure(match_plot.groups_figure(matches, found, images), options.plot)
    return 0 if found else 1


def _matches(options: argparse.Namespace, cameras: Cameras | None) -> tuple[Matches, list[np.ndarray]]:
    """Also the images that they come from, where a plot can show them."""
    point = options.principal_point
    images: list[np.ndarray] = []
    if _from_images(options):
        matches, images = match_images(
            options.model, (options.file, options.target), options.depth, cameras and cameras[0]
        )
        point = point or (None if cameras else [(np.array(each.shape[::-1]) - 1) / 2 for each in images])
    elif options.target:
        matches = read_match_pair(options.model, options.file, options.target)
    else:
        matches = read_matches(options.model, options.file, tell)
    distorted = cameras and any(each.distorts for each in cameras)
    return replace(matches, principal_point=point), [] if distorted else images


def _from_images(options: argparse.Namespace) -> bool:
    images = [each for each in (options.file, options.target) if each and is_image_file(each)]
    if len(images) == 1:
        raise InputError(f'{images[0]} is an image, and needs a second one to be matched with')
    return bool(images)


def _check_flags(options: argparse.Namespace) -> None:
    model, from_images = options.model, _from_images(options)
    if model != 'panorama' and options.principal_point:
        raise InputError(f'the model {model} has no use for --principal-point')
    if model == 'panorama' and not (options.principal_point or options.intrinsics or from_images):
        raise InputError('--principal-point is missing: give CX CY, usually the middle of the image')
    if options.depth and not (model == 'absolute_pose' and from_images):
        raise InputError('--depth applies only to absolute_pose from two images')
    for name in ('initial', 'source_up', 'target_up') if options.all else ():
        if getattr(options, name):
            raise InputError(f'--all has no use for {flag_of(name)}')


def _cameras(options: argparse.Namespace) -> Cameras | None:
    if not options.intrinsics:
        if options.model in NEEDING_INTRINSICS or options.intrinsics2 or options.rectified:
            raise InputError('--intrinsics is missing: give fx fy cx cy, or a calibration file')
        return None
    if options.model not in (TWO_VIEWS if options.intrinsics2 and not options.depth else ONE_CAMERA_A_VIEW):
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
