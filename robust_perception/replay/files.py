"""The files that a replay leaves."""

from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np

from robust_perception.geometry.frame_tree import SECOND
from robust_perception.graph.optimize import estimate_of
from robust_perception.io.bags import messages
from robust_perception.io.bags.writer import BagWriter
from robust_perception.io.clouds.writer import write_cloud
from robust_perception.io.files import naming_failures, write_atomically, writing_atomically
from robust_perception.io.graphs.formats import write_graph
from robust_perception.io.graphs.loop_records import HEADER, encode_records, matrix_of
from robust_perception.io.graphs.writers import format_tum
from robust_perception.io.messages.fields import frame_name
from robust_perception.io.parameter_files import format_sections
from robust_perception.replay.outcome import Outcome
from robust_perception.replay.trajectory import Stretch
from robust_perception.settings import Settings
from robust_perception.slam.backend.graph_files import pose_values

BAG, MAP, REPORT = 'bag', 'map.pcd', 'report.html'
_TRAJECTORY, _ODOMETRY, _GRAPH, _RECORDS = 'trajectory.tum', 'odometry.tum', 'graph.g2o', 'graph.jsonl'
_SETTINGS = 'settings.yaml'
_TF_PERIOD = SECOND // 20


def write_results(folder: Path, outcome: Outcome, settings: Mapping[str, Settings]) -> list[str]:
    """Their names."""
    belief, chain, written = outcome.belief, outcome.chain, []

    def path(name: str) -> Path:
        written.append(name)
        return folder / name

    if not outcome.refusal:
        _write_trajectory(path(_TRAJECTORY), outcome)
        if len(outcome.points) and not chain.localising:
            write_cloud(path(MAP), outcome.points)
        if belief and len(belief.graph.edges):
            write_graph(path(_GRAPH), belief.graph, estimate_of(belief))
    if belief:
        write_atomically(path(_RECORDS), HEADER + encode_records(outcome.builder.records.values()))
    if belief and outcome.follows_odom:
        _write_tum(path(_ODOMETRY), chain.trajectory.stretches())
    write_atomically(
        path(_SETTINGS), format_sections({f'/**/{n}': each for n, each in settings.items()}).encode()
    )
    return [*written, BAG]


def remove_stale(folder: Path, written: Iterable[str]) -> None:
    """What an earlier replay left, and this one has nothing for."""
    for name in {_TRAJECTORY, MAP, _GRAPH, _RECORDS, _ODOMETRY}.difference(written):
        with naming_failures('remove', folder / name):
            (folder / name).unlink(missing_ok=True)


def publish_results(writer: BagWriter, outcome: Outcome, start: int, end: int) -> None:
    """As the nodes would, had they known every loop from the start."""
    belief, chain = outcome.belief, outcome.chain
    if outcome.refusal or not belief:
        return
    frame, places = frame_name(chain.loops.settings.map_frame), np.flatnonzero(outcome.on_map)
    stamps, last = outcome.stamps[places], int(outcome.stamps.max())

    def recorded(stamp: int) -> int:
        return max(start, min(end, stamp + chain.delay))

    for edge, accepted in outcome.report.verdicts:
        message = messages.odometry(
            edge.stamp, edge.first, edge.second, matrix_of(edge.pose), edge.ros_covariance()
        )
        writer.write(f'loop_closure/{"accepted" if accepted else "rejected"}', recorded(edge.stamp), message)
    for place, stamp in zip(places.tolist(), stamps.tolist(), strict=True):
        message = messages.pose_with_covariance(
            stamp, frame, belief.poses[place], belief.covariances([place])[0]
        )
        writer.write('loop_closure/pose', recorded(stamp), message)
    odom_frame, due = frame_name(chain.loops.settings.odom_frame) or chain.selector.odometry.frame, 0
    for stretch in (
        chain.trajectory.stretches() if outcome.follows_odom and odom_frame not in ('', frame) else ()
    ):
        for stamp, motion in zip(
            stretch.stamps.tolist(), outcome.corrections.at(stretch.stamps), strict=True
        ):
            if stamp >= due and not np.isnan(motion[0, 0]):
                writer.write('tf', recorded(stamp), messages.transform(stamp, frame, odom_frame, motion))
                due = stamp + _TF_PERIOD
    first = recorded(int(stamps.min()))
    writer.write('loop_closure/path', first, messages.path(last, frame, stamps, belief.poses[places]), True)
    if len(outcome.points):
        writer.write('place_matching/map', first, messages.cloud(last, frame, outcome.points), True)


def _write_trajectory(path: Path, outcome: Outcome) -> None:
    if outcome.follows_odom or not outcome.belief:
        _write_tum(path, outcome.linked())
        return
    [(stamps, poses)] = outcome.linked()
    if len(np.unique(stamps / SECOND)) == len(stamps):
        _write_tum(path, [Stretch(np.sort(stamps), poses[np.argsort(stamps)])])
    else:  # The front end gave no times, or the same ones to several robots.
        poses = np.where(outcome.on_map[:, None, None], outcome.belief.poses, np.nan)
        write_atomically(path, format_tum(outcome.belief.graph, poses, outcome.belief.accepted).encode())


def _write_tum(path: Path, stretches: Iterable[Stretch]) -> None:
    with writing_atomically(path) as stream:
        for stamps, poses in stretches:
            for stamp, values in zip(stamps.tolist(), pose_values(poses).tolist(), strict=True):
                numbers = ' '.join(f'{each:.9f}' for each in values)
                stream.write(f'{stamp // SECOND}.{stamp % SECOND:09d} {numbers}\n'.encode())
