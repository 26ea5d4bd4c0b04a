"""`robust-perception replay`."""

import argparse
import json
import os
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from tqdm import tqdm

from robust_perception.cli.flags import flag_of
from robust_perception.errors import InputError
from robust_perception.geometry.frame_tree import SECOND
from robust_perception.io.bags.reader import Bag
from robust_perception.io.bags.writer import BagWriter
from robust_perception.io.files import naming_failures, replacing_together
from robust_perception.parameters.values import KINDS, ChainValues
from robust_perception.replay import files as replay_files
from robust_perception.replay.outcome import Outcome
from robust_perception.replay.report import figures_of, report_of
from robust_perception.replay.run import Chain
from robust_perception.replay.sources import INPUTS, NONE, choose_sources
from robust_perception.replay.trajectory import Trajectory
from robust_perception.report.console import printable, redraw_seconds, tell, warning
from robust_perception.report.page import write_report


def run(options: argparse.Namespace) -> int:
    values, topics = _values(options), {name: getattr(options, name) for name in INPUTS}
    _check_folder(Path(options.output), [options.bag, values.settings('scan_registration').map_file])
    with Bag(options.bag) as bag:
        try:
            return _replay(bag, topics, values, options)
        except UselessOdometry as error:
            values.warnings.append(f'{error}, so the scans were registered instead')
            return _replay(bag, topics | {'odom': NONE}, values, options)


class UselessOdometry(Exception):
    """The odometry that was found in the bag places no scan."""


def _replay(bag: Bag, topics: dict[str, str | None], values: ChainValues, options: argparse.Namespace) -> int:
    started, folder = time.perf_counter(), Path(options.output)
    settings, sources = (
        {node: values.settings(node) for node in KINDS},
        choose_sources(bag.topics, topics, lambda name, topic: f'{flag_of(name)} {topic}'),
    )
    start, end = _span(bag, options)
    with naming_failures('write in', folder):
        folder.mkdir(parents=True, exist_ok=True)
    tell(', '.join(f'{name}: {topic.name}' for name, topic in sources.items()))
    with (
        replacing_together(),
        closing(Trajectory(folder)) as trajectory,
        BagWriter(folder / replay_files.BAG) as writer,
    ):
        chain = Chain(tuple(settings.values()), sources, trajectory, writer.write)
        with _progress(start, end) as progress:
            chain.run(bag, start, end, progress)
        unplaced = chain.mishaps.first.get('unplaced_scans')
        if unplaced and 'odom' in sources and not topics['odom'] and not len(chain.matcher.keyframes):
            raise UselessOdometry(f'{sources["odom"].name} places no scan ({unplaced})')
        outcome = Outcome(chain)
        replay_files.publish_results(writer, outcome, start, end)
        written = replay_files.write_results(folder, outcome, settings)
        figures = figures_of(outcome, (end - start) / SECOND, time.perf_counter() - started)
        report = report_of(outcome, bag, figures, settings, values.warnings)
        write_report(folder / replay_files.REPORT, report)
    replay_files.remove_stale(folder, written)

    status, files = outcome.refusal.status if outcome.refusal else 'ok', [*written, replay_files.REPORT]
    for each in report.warnings:
        tell(warning(each))
    if options.json:
        verdict = {'ok': report.ok, 'status': status, 'reason': report.summary}
        print(json.dumps({**verdict, **figures, 'warnings': report.warnings, 'files': files}))
    else:
        print(printable(f'{status}: {report.summary}\nwrote {", ".join(files)} in {folder}'))
    return 0 if report.ok else 1


def _values(options: argparse.Namespace) -> ChainValues:
    values = ChainValues()
    for path in options.params_file:
        values.read(path)
    for assignment in [*options.param, *([f'voxel:={options.voxel}'] if options.voxel else [])]:
        values.assign(assignment)
    return values


def _check_folder(folder: Path, inputs: list[str]) -> None:
    with naming_failures('write in', folder):
        results = {Path(os.path.realpath(folder / name)) for name in (replay_files.BAG, replay_files.MAP)}
        for each in filter(None, inputs):
            if results & {(path := Path(os.path.realpath(each))), *path.parents}:
                raise InputError(f'its results would replace the input {each}')


def _span(bag: Bag, options: argparse.Namespace) -> tuple[int, int]:
    start = bag.start + round(options.start * SECOND)
    if start > bag.end:
        raise InputError(
            f'--start is past the end of the bag, which lasts {(bag.end - bag.start) / SECOND:.3f} s'
        )
    return start, bag.end if options.duration is None else min(
        bag.end, start + round(options.duration * SECOND)
    )


@contextmanager
def _progress(start: int, end: int) -> Iterator[Callable[[int], object]]:
    form = 'replay {percentage:3.0f}%|{bar:20}| {n:.1f} of {total:.1f} s of the bag, {remaining} left'
    total = max(end - start, 1) / SECOND
    with tqdm(total=total, bar_format=form, mininterval=redraw_seconds(), miniters=0) as bar:
        yield lambda now: bar.update(min(max(0.0, (now - start) / SECOND), total) - bar.n)
        bar.n = total
