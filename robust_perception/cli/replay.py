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
from robust_perception.io.clouds.writer import float64_warnings
from robust_perception.io.files import naming_failures, replacing_together
from robust_perception.io.map_database import MapContents
from robust_perception.parameters.values import KINDS, ChainValues
from robust_perception.progress import redraw_seconds
from robust_perception.replay import files as replay_files
from robust_perception.replay.odometry_check import useless_odometry
from robust_perception.replay.outcome import Outcome
from robust_perception.replay.recording import Recording
from robust_perception.replay.reference import Reference, compare
from robust_perception.replay.report import figures_of, report_of
from robust_perception.replay.run import Replay
from robust_perception.replay.sources import INPUTS, NONE, choose_sources, input_name, unused_fixes
from robust_perception.replay.trajectory import Trajectory
from robust_perception.report.console import printable, tell, warning
from robust_perception.report.page import write_report
from robust_perception.slam.map.run_log import NO_MAP, read_map


def run(options: argparse.Namespace) -> int:
    values, topics = _values(options), {name: getattr(options, name) for name in INPUTS}
    scans, database = values.settings('scan_registration'), values.settings('place_matching').map_database
    database = os.path.expanduser(database)
    inputs = [options.bag, scans.map_file, options.map, options.reference, database]
    _check_folder(Path(options.output), options.cloud, inputs)
    if options.map and scans.reference == 'map':
        raise InputError('--map extends a map, and reference:=map only localises: choose one')
    if scans.map_file and scans.reference != 'map':
        values.warnings.append('map_file is ignored: to localise in it, pass -p reference:=map too')
    if database and not options.map:
        values.warnings.append(
            "map_database is ignored, so that the robot's own file is safe: pass it as --map"
        )
    earlier = read_map(options.map) if options.map else NO_MAP
    reference = None if options.reference is None else Reference(options.reference)
    with Bag(options.bag) as bag:
        span, spell = _span(bag, options), lambda name, topic: f'{flag_of(name)} {topic}'
        sources = choose_sources(bag.topics, topics, spell)
        found_odom = not topics['odom'] and values.settings('scan_registration').reference != 'map'
        places = values.settings('place_matching')
        if found_odom and (why := useless_odometry(bag, span, sources, places)):
            values.warnings.append(why)
            sources = choose_sources(bag.topics, topics | {'odom': NONE}, spell)
        values.warnings += unused_fixes(bag.topics, topics['fix'], spell)
        if options.map and 'points' not in sources:
            raise InputError('--map needs a bag with scans')
        tell(', '.join(f'{input_name(name, topic)}: {topic.name}' for name, topic in sources.items()))
        while True:
            try:
                return _replay(Recording(bag, sources, *span), values, earlier, options, reference)
            except LongerRun as run:
                span = run.args
                seconds = ' to '.join(f'{(each - bag.start) / SECOND:.3f}' for each in span)
                values.warnings.append(
                    f'the stamps start again in this bag, so only its longest run is replayed, from '
                    f'{seconds} s: choose another with --start and --duration'
                )


class LongerRun(Exception):
    """The start and the end of a run that the system forgot, and that had more poses than the last."""


def _replay(
    recording: Recording,
    values: ChainValues,
    earlier: MapContents,
    options: argparse.Namespace,
    reference: Reference | None,
) -> int:
    started, folder = time.perf_counter(), Path(options.output)
    settings = {node: values.settings(node) for node in KINDS}
    with naming_failures('write in', folder):
        folder.mkdir(parents=True, exist_ok=True)
    with (
        replacing_together(),
        closing(Trajectory(folder)) as trajectory,
        closing(Trajectory(folder)) as online,
        BagWriter(folder / replay_files.BAG) as writer,
    ):
        replay = Replay(recording, settings, (trajectory, online), writer.write, earlier)
        with _progress(recording.start, recording.end) as progress:
            outcome = Outcome(replay, replay.run(progress))
        if span := replay.longer_run():
            raise LongerRun(*span)
        replay_files.publish_results(writer, outcome)
        written = replay_files.write_results(folder, outcome, settings, options.cloud)
        if options.cloud in written:
            values.warnings += float64_warnings(folder / options.cloud, outcome.points, '--ply')
        comparison = compare(outcome, reference)
        figures = figures_of(outcome, time.perf_counter() - started, comparison)
        report = report_of(outcome, figures, settings, values.warnings, comparison)
        write_report(folder / replay_files.REPORT, report)
    replay_files.remove_stale(folder, written)

    status, files = outcome.status, [*written, replay_files.REPORT]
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


def _check_folder(folder: Path, cloud: str, inputs: list[str]) -> None:
    with naming_failures('write in', folder):
        results = {Path(os.path.realpath(folder / name)) for name in (*replay_files.NAMES, cloud)}
        for each in filter(None, inputs):
            if results & {(path := Path(os.path.realpath(each))), *path.parents}:
                raise InputError(f'its results would replace the input {each}')


def _span(bag: Bag, options: argparse.Namespace) -> tuple[int, int]:
    start = bag.start + round(options.start * SECOND)
    if start > bag.end:
        raise InputError(
            f'--start is past the end of the bag, which lasts {(bag.end - bag.start) / SECOND:.3f} s'
        )
    end = bag.end if options.duration is None else start + round(options.duration * SECOND)
    return start, min(bag.end, end)


@contextmanager
def _progress(start: int, end: int) -> Iterator[Callable[[int], object]]:
    form = 'replay {percentage:3.0f}%|{bar:20}| {n:.1f} of {total:.1f} s of the bag, {remaining} left'
    total = max(end - start, 1) / SECOND
    with tqdm(total=total, bar_format=form, mininterval=redraw_seconds(), miniters=0) as bar:
        yield lambda now: bar.update(min(max(0.0, (now - start) / SECOND), total) - bar.n)
        bar.n = total
