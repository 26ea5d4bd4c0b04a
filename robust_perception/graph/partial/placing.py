"""Where each part of a graph lies in the world, and which of its position priors say so."""

from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from robust_perception.deadline import Deadline
from robust_perception.estimate import Refusal
from robust_perception.geometry.poses import UP, levelling_rotation, make_pose
from robust_perception.graph.belief import Belief
from robust_perception.graph.network import Network
from robust_perception.graph.partial.levelling import measure_heading, turn_by_attitudes, up_by_positions
from robust_perception.graph.partial.measurements import Split, apply, sigmas_of
from robust_perception.graph.partial.run_filter import POWER, Fixes
from robust_perception.graph.partial.run_noise import period_of, roughness_of
from robust_perception.graph.partial.runs import PRESUMPTION, WRONG_SECONDS, Receiver, follow_true, judge_runs
from robust_perception.graph.robust.noise import ODOMETRY

OPEN_HEADING = 0.05
"""In radians. A heading with a larger deviation is not fixed."""
# Between two stretches of odometry the wander is forgotten.
_PAUSE = 1e5
# A robot that is slower, in m/s, counts as standing for part of the time.
_SLOWEST = 0.3
# A fix that states a larger deviation, in metres, speaks less for its run. One that claims to be exact speaks
# no more than others do, since wrong fixes claim that too.
_COARSE = 5.0
# On a long drive the wander averages out, but no more than so many independent errors do.
_MOST_LOOKS = 4


class Placing(NamedTuple):
    poses: np.ndarray
    """A first guess of the part's, in the world."""
    has_heading: bool
    rows: np.ndarray = np.zeros(0, int)
    """The positions that place it, in their order along the path."""
    receiver: Receiver | None = None
    refusal: Refusal | None = None
    is_brief: bool = False
    """Its fixes may all be one wrong run."""
    keeps_tilt: bool = False
    """Nothing measures it, so that it would only serve to fit noise."""


class Odometry:
    """For each of the graph's poses: its stretch, its place along that, and the drift up to there."""

    def __init__(self, network: Network, belief: Belief) -> None:
        steps = network.edges.take(
            network.odometry, 1 / belief.sigmas[network.odometry[network.odometry] * ODOMETRY]
        )
        variances = np.zeros((len(steps.ends), 6))
        variances[:, steps.axes] = np.sum(np.linalg.inv(steps.whitening) ** 2, axis=2)
        x, y, z, roll, pitch, yaw = variances.T
        walks = np.zeros((network.count, 2, 2))
        walks[steps.ends.max(axis=1)] = np.transpose([[(x + y) / 2, yaw], [z, (roll + pitch) / 2]], (2, 0, 1))
        if len(steps.axes) == 3:  # The ground is taken to bend about as the odometry does.
            walks[:, 1] = walks[:, 0]
        self.ranks, self.chains = network.pose_rank, network.chains[network.pose_rank]
        self.walks = np.cumsum(walks, axis=0)[self.ranks]
        self.rate = walks.sum(axis=0) / max(np.linalg.norm(steps.measurements[:, :3, 3], axis=1).sum(), 1e-9)


class _Course(NamedTuple):
    fixes: Fixes
    usual: np.ndarray
    """The fixes' stated deviations, sideways and upwards."""
    centre: np.ndarray
    levelled: np.ndarray
    """The part's poses in the frame of `fixes.path`."""


class Part:
    """The poses that accepted edges connect with `first`. `times` has one for each of the priors."""

    def __init__(
        self, belief: Belief, first: int, split: Split, times: np.ndarray, odometry: Odometry
    ) -> None:
        self._poses, self._members, self._odometry = belief.poses, belief.parts == first, odometry
        self._first, self._planar, self._positions = first, len(belief.noise.axes) == 3, split.positions
        tilts, attitudes = (each.take(self._members[each.places]) for each in split[1:])
        self._turn = turn_by_attitudes(self._poses, tilts, attitudes)
        self._has_heading = bool(measure_heading(attitudes).any())
        self._has_tilt = bool(len(tilts.rows) or np.any(attitudes.dims == 3))
        rows = np.flatnonzero(self._members[split.positions.places])
        places, seconds = split.positions.places[rows], times[split.positions.rows[rows]]
        chains, self._is_timed = odometry.chains[places], not np.isnan(seconds).any()
        order = np.lexsort((odometry.ranks[places], seconds if self._is_timed else chains, chains))
        self.rows = rows[order]
        """Its positions, in their order along the path."""
        self._seconds = seconds[order] if self._is_timed else np.arange(len(rows), dtype=float)

    def judge(self, deadline: Deadline) -> np.ndarray | Refusal:
        """Which of `rows` are true."""
        everything = np.ones(len(self.rows), bool)
        true = judge_runs(*self._course(everything)[:2], deadline) if len(self.rows) else everything
        if (
            isinstance(true, Refusal) and (turn := self._turn) is not None
        ):  # The attitudes may be the wrong ones.
            self._turn = None
            true = judge_runs(*self._course(everything)[:2], deadline)
            self._turn = turn if isinstance(true, Refusal) else None
        return true

    def place(self, true: np.ndarray | Refusal, deadline: Deadline) -> Placing:
        if isinstance(true, Refusal) or not true.any():
            levelled = self._levelled(np.zeros((0, 3)), np.zeros((0, 3))) @ self._poses[self._members]
            refusal = true if isinstance(true, Refusal) else None
            return Placing(levelled, self._has_heading, refusal=refusal, keeps_tilt=not self._has_tilt)
        course = self._course(true)
        receiver = follow_true(course.fixes, course.usual, deadline)
        if isinstance(receiver, Refusal):
            return self.place(receiver, deadline)
        # Odometry that drifts fast blurs the heading at each pose, but not that of the map as a whole.
        spread = np.sqrt(course.fixes.path[:, :2].var(axis=0).sum())
        looks = np.clip(np.sum(1 - receiver.memory[:, 0]) / 2, 1, _MOST_LOOKS)
        blur = min(
            receiver.turn_sigmas.min(),
            np.median(np.hypot(receiver.white, receiver.wander)[:, 0]) / max(spread * np.sqrt(looks), 1e-9),
        )
        has_heading = self._has_heading or bool(blur < OPEN_HEADING)
        keeps_tilt = not self._has_tilt and np.count_nonzero(~np.isnan(course.fixes.measured[:, 1])) < 3
        is_brief = self._is_timed and bool(np.ptp(self._seconds[true]) < WRONG_SECONDS)
        return Placing(
            self._bent(course, receiver, true),
            has_heading,
            self.rows[true],
            receiver,
            None,
            is_brief,
            bool(keeps_tilt),
        )

    def with_all(self, placing: Placing) -> Placing:
        """For the estimators that know of no runs: every position, and the wander as white noise."""
        if not (receiver := placing.receiver):
            return placing
        sigmas = sigmas_of(self._positions.whitening[self.rows])
        usual = _medians(sigmas[np.isin(self.rows, placing.rows)], 1.0)
        white = (
            np.median(np.hypot(receiver.white, receiver.wander), axis=0)
            * np.where(sigmas < np.inf, sigmas / usual, 1.0) ** receiver.noise[:, POWER]
        )
        return placing._replace(
            rows=self.rows,
            receiver=receiver._replace(white=white, excess=0 * white, wander=0 * white, memory=0 * white),
        )

    def _levelled(self, path: np.ndarray, measured: np.ndarray) -> np.ndarray:
        """The motion that turns the part about its first pose."""
        first, turn = self._poses[self._first], self._turn
        if turn is None:
            turn = levelling_rotation(first[:3, 2] if self._planar else up_by_positions(path, measured))
        return make_pose(turn, first[:3, 3] - turn @ first[:3, 3])

    def _course(self, chosen: np.ndarray) -> _Course:
        own, odometry = self._positions.take(self.rows[chosen]), self._odometry
        poses, sigmas = self._poses[own.places], sigmas_of(own.whitening)
        path, measured = (
            poses[:, :3, 3] + apply(poses[:, :3, :3], own.levers),
            np.where(sigmas[:, [0, 0, 1]] < np.inf, own.values, np.nan),
        )
        motion, centre, usual = self._levelled(path, measured), _medians(measured, 0.0), _medians(sigmas, 1.0)
        path = path @ motion[:3, :3].T + motion[:3, 3]
        is_new, moves = _steps(odometry.chains[own.places]) != 0, np.linalg.norm(_steps(path), axis=1)
        walks = np.abs(_steps(odometry.walks[own.places]))
        walks[is_new] += moves[is_new, None, None] * odometry.rate
        # By the way and not by the time, since a wrong fix belongs to its place. An outage is no part of it.
        shares = np.minimum(moves, np.quantile(moves[moves > 0], 0.9)) if moves.any() else np.ones(len(moves))
        credit = np.minimum(_COARSE / sigmas[:, 0].clip(max=1e6), 1.0) ** 2
        shares = shares * credit
        x, y, z = (measured - centre).T
        clock = np.cumsum(np.where(is_new, _PAUSE, _steps(self._seconds[chosen])))
        seconds = (
            np.minimum(_steps(clock), np.minimum(2 * period_of(clock), moves / _SLOWEST)) * self._is_timed
        )
        channels = np.column_stack([x + 1j * y, z])
        sigmas = np.where(sigmas < np.inf, sigmas, usual)
        fixes = Fixes(
            channels,
            path,
            clock,
            np.cumsum(walks, axis=0),
            np.log(sigmas / usual),
            roughness_of(channels, path),
            # What a fix states beyond the better ones may be a steady error, which no fit would show.
            np.maximum(sigmas - 2 * np.quantile(sigmas, 0.1, axis=0), 0.0) ** 2,
            PRESUMPTION * shares / shares.sum() + credit * seconds / WRONG_SECONDS,
        )
        return _Course(fixes, usual, centre, motion @ self._poses[self._members])

    def _bent(self, course: _Course, receiver: Receiver, true: np.ndarray) -> np.ndarray:
        """Each pose, turned and moved as the filter had it at the fixes round it."""
        ranks, at = (
            self._odometry.ranks[each] for each in (self._members, self._positions.places[self.rows[true]])
        )
        path, order = course.fixes.path, np.argsort(at, kind='stable')
        is_measured = ~np.isnan(course.fixes.measured).all(axis=0)[[0, 0, 1]]
        targets = np.where(is_measured, receiver.places + course.centre, path)
        if self._planar:
            targets[:, 2] = path[:, 2] + np.median(targets[:, 2] - path[:, 2])
        sure = order[receiver.turn_sigmas[order] <= max(OPEN_HEADING, 2 * receiver.turn_sigmas.min())]
        # Where the motion says nothing of the heading, the map keeps its own.
        angles = np.unwrap(np.angle(receiver.turns[sure])) * (receiver.turn_sigmas.min() < 0.5)
        yaws = np.interp(ranks, at[sure], angles)
        turns = Rotation.from_rotvec(np.outer(yaws, UP)).as_matrix()
        nearest = order[np.minimum(np.searchsorted(at[order], ranks), len(order) - 1)]
        return make_pose(turns, targets[nearest] - apply(turns, path[nearest])) @ course.levelled


def _steps(values: np.ndarray) -> np.ndarray:
    return np.diff(values, axis=0, prepend=values[:1])


def _medians(table: np.ndarray, otherwise: float) -> np.ndarray:
    """Of each column's finite values."""
    return np.array(
        [np.median(kept) if len(kept := each[np.isfinite(each)]) else otherwise for each in table.T]
    )
