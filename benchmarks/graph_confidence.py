"""How often the true pose lies inside the 95 % region of `optimize_graph`, and of the loop closure node."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation
from scipy.stats import chi2

import robust_perception as rp
from robust_perception.geometry.frame_tree import SECOND
from robust_perception.geometry.poses import pose_values
from robust_perception.graph.lie import PLANAR, SPATIAL
from robust_perception.io.graphs.loop_records import Edge
from robust_perception.simulation.graphs import Drive, street_drive
from robust_perception.slam.backend.backend import Backend
from robust_perception.slam.backend.settings import BackendSettings
from robust_perception.slam.measurements import OdometryPose

LEAST, MOST = 0.90, 0.99
_SOLVE_EVERY, _ASK_EVERY = 50, 7


class Case(NamedTuple):
    name: str
    poses: int = 300
    false_share: float = 0.5
    in_runs: bool = False
    loops: float = 1.0
    odometry: float = 1.0
    """The stated standard deviations over the real ones, of the loops and of the odometry."""

    def drive(self, seed: int, planar: bool) -> Drive:
        random = np.random.default_rng(seed)
        drive = street_drive(random, self.poses, self.false_share, planar=planar, in_runs=self.in_runs)
        factors = np.where(drive.graph.odometry, self.odometry, self.loops)[:, None, None]
        return drive._replace(graph=replace(drive.graph, information=drive.graph.information / factors**2))


CASES = (
    Case('half of the loops false'),
    Case('none false', false_share=0.0),
    Case('nine in ten false', false_share=0.9),
    Case('false ones in runs', in_runs=True),
    Case('60 poses', poses=60),
    Case('1,000 poses', poses=1000),
    Case('all stated 10 times too sure', loops=0.1, odometry=0.1),
    Case('all 10 times too unsure', loops=10, odometry=10),
    Case('loops 3 times too sure', loops=1 / 3),
    Case('loops 10 times too unsure', loops=10),
    Case('odometry 3 times too sure', odometry=1 / 3),
    Case('odometry 10 times too unsure', odometry=10),
)
_STREAMED = 0, 6, 10

# Poses, their covariances, and their places in the drive
Answers = tuple[np.ndarray, np.ndarray, np.ndarray]


def main() -> bool:
    print('| Source | Case | 2D, % | 3D, % |\n' + '|---' * 4 + '|')
    shares = []
    for source, answers, cases, runs in (
        ('`optimize_graph`', in_batch, CASES, 100),
        ('node, `odometry_edges`', from_edges, [CASES[k] for k in _STREAMED], 40),
        ('node, `odom`', from_odom, CASES[:1], 40),
    ):
        for case in cases:
            shares += [coverage(case, planar, answers, runs) for planar in (True, False)]
            print(f'| {source} | {case.name} | {100 * shares[-2]:.1f} | {100 * shares[-1]:.1f} |', flush=True)
    return all(LEAST <= each <= MOST for each in shares)


def coverage(case: Case, planar: bool, answers: Callable[[Drive], Answers], runs: int) -> float:
    """The share of the poses of all runs that have the truth inside their region."""
    axes, inside = PLANAR if planar else SPATIAL, []
    for seed in range(runs):
        drive = case.drive(seed, planar)
        poses, covariances, places = answers(drive)
        truth = drive.truth[places]
        turns = Rotation.from_matrix(poses[:, :3, :3] @ truth[:, :3, :3].transpose(0, 2, 1)).as_rotvec()
        errors = np.hstack([(poses - truth)[:, :3, 3], turns])[:, axes, None]
        squares = np.sum(errors * np.linalg.solve(covariances[:, axes[:, None], axes], errors), axis=(1, 2))
        inside.extend(squares <= chi2.ppf(0.95, len(axes)))
    return float(np.mean(inside))


def in_batch(drive: Drive) -> Answers:
    estimate = rp.optimize_graph(drive.graph)
    return estimate.model[1:], estimate.covariance[1:], np.arange(1, len(drive.truth))


def from_edges(drive: Drive) -> Answers:
    pipeline = Backend(BackendSettings())

    def arrivals() -> Iterator[int]:
        for row, (first, second) in enumerate(drive.graph.edges):
            pipeline.intake.add_edges([_edge(drive, row, first, second)])
            if drive.graph.odometry[row]:
                yield second

    return _published(pipeline, arrivals())


def from_odom(drive: Drive) -> Answers:
    """With a keyframe every few messages, and the node's own guess of the odometry's noise."""
    pipeline = Backend(BackendSettings(keyframe_distance=2.5))

    def arrivals() -> Iterator[int]:
        pose = np.eye(4)
        pipeline.intake.add_odometry(_odometry(0, pose))
        for row, (first, second) in enumerate(drive.graph.edges):
            if drive.graph.odometry[row]:
                pose = pose @ drive.graph.measurements[row]
                pipeline.intake.add_odometry(_odometry(second, pose))
                yield second
            else:
                pipeline.intake.add_edges([_edge(drive, row, (1 + first) * SECOND, (1 + second) * SECOND)])

    return _published(pipeline, arrivals())


def _published(pipeline: Backend, arrivals: Iterator[int]) -> Answers:
    """The newest pose as the drive goes on, mostly between solves. None counts before a loop is solved."""
    answers, checked = [], False
    for place in arrivals:
        if place % _SOLVE_EVERY == 0:
            checked = pipeline.settle().values['accepted'] > 0
        if place % _ASK_EVERY == 0 and checked and (pose := pipeline.report().pose):
            answers.append((pose.pose, pose.covariance(), place))
    poses, covariances, places = zip(*answers, strict=True) if answers else ((), (), ())
    return np.reshape(poses, (-1, 4, 4)), np.reshape(covariances, (-1, 6, 6)), np.array(places, int)


def _edge(drive: Drive, row: int, first: int, second: int) -> Edge:
    graph = drive.graph
    stamp, pose = (1 + int(graph.edges[row, 1])) * SECOND, pose_values(graph.measurements[[row]])[0]
    return Edge(
        bool(graph.odometry[row]), stamp, str(first), str(second), pose, np.linalg.inv(graph.information[row])
    )


def _odometry(place: int, pose: np.ndarray) -> OdometryPose:
    """A second a pose."""
    return OdometryPose(
        (1 + int(place)) * SECOND, 'odom', 'base', pose_values(pose[None])[0], np.zeros((6, 6))
    )
