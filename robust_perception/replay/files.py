"""The files that a replay leaves."""

from collections.abc import Callable, Iterable, Mapping
from pathlib import Path

import numpy as np

from robust_perception.geometry.frame_tree import SECOND
from robust_perception.geometry.poses import pose_values
from robust_perception.graph.belief import Belief
from robust_perception.graph.optimize import estimate_of
from robust_perception.io.bags.schemas import messages
from robust_perception.io.bags.writer import BagWriter
from robust_perception.io.files import naming_failures, write_atomically, writing_atomically
from robust_perception.io.geographic import format_datum, format_geojson
from robust_perception.io.graphs.formats import write_graph
from robust_perception.io.graphs.loop_records import HEADER, encode_records
from robust_perception.io.graphs.writers import format_tum
from robust_perception.io.map_database import write_map_database
from robust_perception.io.messages.fields import frame_name
from robust_perception.io.parameter_files import format_sections
from robust_perception.replay.outcome import Outcome
from robust_perception.replay.trajectory import Stretch
from robust_perception.settings import Settings
from robust_perception.slam.backend.fix_acceptance import ACCEPTED, OPEN
from robust_perception.slam.backend.report import CorrectedPose
from robust_perception.slam.map.saving import write_map
from robust_perception.slam.timeline import ClockSteps, stamp_at

BAG, MAP, DATABASE, REPORT = 'bag', 'map.pcd', 'map.db', 'report.html'
_GRID = 'map.yaml', 'map.pgm'
_TRAJECTORY, _ODOMETRY, _GRAPH, _RECORDS = 'trajectory.tum', 'odometry.tum', 'graph.g2o', 'graph.jsonl'
_SETTINGS, _ONLINE = 'settings.yaml', 'trajectory_online.tum'
_ON_EARTH = _ENU, _DATUM, _GEOJSON, _FIXES = (
    'trajectory_enu.tum',
    'datum.yaml',
    'trajectory.geojson',
    'fixes.csv',
)
NAMES = (
    BAG,
    MAP,
    DATABASE,
    *_GRID,
    REPORT,
    _TRAJECTORY,
    _ODOMETRY,
    _GRAPH,
    _RECORDS,
    _SETTINGS,
    _ONLINE,
    *_ON_EARTH,
)
"""All that a replay may replace or remove unasked. A map.ply may be the user's own."""
_TF_PERIOD, _FIX_PERIOD = SECOND // 20, SECOND // 5


def write_results(
    folder: Path, outcome: Outcome, settings: Mapping[str, Settings], cloud: str = MAP
) -> list[str]:
    """Their names."""
    belief, replay, written = outcome.belief, outcome.replay, []

    def path(name: str) -> Path:
        written.append(name)
        return folder / name

    if not outcome.refusal:
        _write_trajectory(path(_TRAJECTORY), outcome, np.eye(4))
        if outcome.map and len(outcome.points):
            written += [each.name for each in write_map(folder / cloud, outcome.map, None)]
        if belief and len(belief.graph.edges):
            write_graph(path(_GRAPH), belief.graph, estimate_of(belief))
    if outcome.map and (not outcome.refusal or replay.earlier.keyframes):
        placed = outcome.map.poses, outcome.map.earth, outcome.map.fixes
        write_map_database(path(DATABASE), replay.proposer.log.contents(*placed))
    if belief:
        write_atomically(path(_RECORDS), HEADER + encode_records(outcome.builder.records.values()))
    if belief and outcome.follows_odom:
        _write_tum(path(_ODOMETRY), replay.trajectory.stretches(own=True), replay.backend.steps)
        if replay.online.count:
            _write_tum(path(_ONLINE), replay.online.stretches(), replay.backend.steps)
    if earth := outcome.georeference:
        _write_trajectory(path(_ENU), outcome, earth.enu_from_map)
        write_atomically(path(_DATUM), format_datum(earth).encode())
        write_atomically(path(_GEOJSON), format_geojson(earth, outcome.lines()).encode())
    if (verdicts := outcome.fix_verdicts).fixes:
        write_atomically(path(_FIXES), verdicts.csv().encode())
    sections = {f'/**/{node}': each for node, each in settings.items()}
    write_atomically(path(_SETTINGS), format_sections(sections).encode())
    return [*written, BAG]


def remove_stale(folder: Path, written: Iterable[str]) -> None:
    """What an earlier replay left, and this one has nothing for."""
    for name in set(NAMES).difference(written, [REPORT]):
        with naming_failures('remove', folder / name):
            (folder / name).unlink(missing_ok=True)


def publish_results(writer: BagWriter, outcome: Outcome) -> None:
    """As the nodes would, had they known every loop from the start."""
    belief, replay = outcome.belief, outcome.replay
    if outcome.refusal or not belief:
        return
    frame, places = frame_name(replay.backend.settings.map_frame), np.flatnonzero(outcome.driven)
    times, last = outcome.times[places], int(outcome.times.max())

    def recorded(time: int) -> int:
        return max(replay.recording.start, min(replay.recording.end, time + replay.delay))

    def stamp(time: int) -> int:
        return stamp_at(time, replay.backend.steps)

    for edge, accepted in replay.decisions.values():
        time = replay.selector.timeline.translate(edge.stamp)
        topic = f'loop_closure/{"accepted" if accepted else "rejected"}'
        writer.write(topic, recorded(last if time is None else time), messages.edge(edge))
    for place, time in zip(places.tolist(), times.tolist(), strict=True):
        covariance = belief.covariances([place])[0]
        pose = messages.stamped_pose(stamp(time), frame, belief.poses[place], covariance)
        writer.write('loop_closure/pose', recorded(time), pose)
    _publish_fixes(writer, outcome, belief, recorded)
    odom_frame, due = frame_name(replay.backend.settings.odom_frame) or replay.selector.odometry.frame, 0
    on_tf = outcome.follows_odom and odom_frame not in ('', frame)
    for stretch, own in (
        zip(outcome.corrected(), replay.trajectory.stretches(own=True), strict=True) if on_tf else ()
    ):
        for time, motion in zip(
            stretch.times.tolist(), stretch.poses @ np.linalg.inv(own.poses), strict=True
        ):
            if time >= due and not np.isnan(motion[0, 0]):
                writer.write('tf', recorded(time), messages.transform(stamp(time), frame, odom_frame, motion))
                due = time + _TF_PERIOD
    first, stamps = recorded(int(times.min())), list(map(stamp, times.tolist()))
    path = messages.path(stamp(last), frame, stamps, belief.poses[places])
    writer.write('loop_closure/path', first, path, True)
    if outcome.map and len(outcome.points):
        writer.write(
            'place_matching/map', first, messages.cloud(stamp(last), frame, *outcome.map.cloud), True
        )


def _publish_fixes(
    writer: BagWriter, outcome: Outcome, belief: Belief, recorded: Callable[[int], int]
) -> None:
    backend, steps = outcome.replay.backend, outcome.replay.backend.steps
    verdicts, earth = outcome.fix_verdicts, outcome.georeference
    for fix, verdict in zip(verdicts.fixes, verdicts.verdicts.tolist(), strict=True):
        if verdict != OPEN:
            topic = f'loop_closure/{"accepted" if verdict == ACCEPTED else "rejected"}_fixes'
            writer.write(
                topic, recorded(fix.stamp), messages.fix(fix._replace(stamp=stamp_at(fix.stamp, steps)))
            )
    link, due = earth and backend.earth_link(earth), 0
    for place, time in zip(
        np.flatnonzero(outcome.driven).tolist(), outcome.times[outcome.driven].tolist(), strict=True
    ):
        if earth and time >= due:
            due, pose = (
                time + _FIX_PERIOD,
                CorrectedPose(stamp_at(time, steps), belief.poses[place], belief, place),
            )
            writer.write(
                'loop_closure/fix',
                recorded(time),
                messages.fix(pose.as_fix(backend.intake.base_frame, earth)),
            )
            if link:
                writer.write('tf', recorded(time), messages.transform(stamp_at(time, steps), *link))


def _write_trajectory(path: Path, outcome: Outcome, motion: np.ndarray) -> None:
    linked = (Stretch(times, motion @ poses) for times, poses in outcome.linked())
    if outcome.follows_odom or not (belief := outcome.belief):
        _write_tum(path, linked, outcome.replay.backend.steps)
        return
    [(stamps, poses)] = linked
    if len(np.unique(stamps / SECOND)) == len(stamps):
        _write_tum(path, [Stretch(np.sort(stamps), poses[np.argsort(stamps)])])
    else:  # The front end gave no times, or the same ones to several robots.
        write_atomically(path, format_tum(belief.graph, motion @ outcome.poses, belief.accepted).encode())


def _write_tum(path: Path, stretches: Iterable[Stretch], steps: ClockSteps = ()) -> None:
    with writing_atomically(path) as stream:
        for times, poses in stretches:
            for time, values in zip(times.tolist(), pose_values(poses).tolist(), strict=True):
                stamp, numbers = stamp_at(time, steps), ' '.join(f'{each:.9f}' for each in values)
                stream.write(f'{stamp // SECOND}.{stamp % SECOND:09d} {numbers}\n'.encode())
