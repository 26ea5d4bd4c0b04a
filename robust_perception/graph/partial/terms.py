"""The joint problem of one graph, put together from its placed parts."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from robust_perception.geometry.poses import make_pose
from robust_perception.graph import lie
from robust_perception.graph.belief import Belief
from robust_perception.graph.factors import Factors
from robust_perception.graph.network import Network
from robust_perception.graph.partial.factors import (
    WORLD,
    Damping,
    Directions,
    Observations,
    Positions,
    Term,
    Wander,
)
from robust_perception.graph.partial.joint import Joint, Nodes
from robust_perception.graph.partial.measurements import Rows, Split, apply, marginal, sigmas_of
from robust_perception.graph.partial.placing import Placing
from robust_perception.graph.partial.run_filter import SLIP_ANGLES
from robust_perception.graph.partial.runs import Receiver

# What holds a part where no prior does: deviations of its tilt and its heading, and of its place in reaches.
_TILT, _HEADING, _PLACE = 0.1, 1.0, 100.0
_FIRMER = 1e3
# The deviation of a step that slips, in metres.
_SLIP = 0.5
# Where nothing measures height or tilt, a path that is too long would buckle, unless it is stiffer that way.
_STIFFER = 30.0
_LONGEST_MEMORY = 1 - 1e-6
# A wrong attitude is off by about so many radians, and a wrong fix by so many of a true one's deviations.
_WRONG_ANGLE, _WRONG_FIX = 1.0, 30.0


class Kind(NamedTuple):
    """Measurements that are judged together."""

    term: Term | Factors
    measured: Rows
    scatter: float
    """How far off a wrong one is, in its own unit."""

    @property
    def wrong_residual(self) -> float:
        """The same in stated deviations."""
        return self.scatter * self.measured.precision


class Terms:
    def __init__(
        self,
        belief: Belief,
        network: Network,
        placings: Mapping[int, Placing],
        split: Split,
        observations: Rows,
    ) -> None:
        self._axes, poses = network.edges.axes, belief.poses.copy()
        for first, placing in placings.items():
            poses[belief.parts == first] = placing.poses
        self._nodes, self._poses = Nodes(poses), poses
        accepted = belief.accepted[network.edge_order]
        self.is_odometry = network.odometry[accepted]
        edges = network.edges.take(accepted, 1 / belief.sigmas[self.is_odometry.astype(int)])
        for placing in placings.values():
            _loosen(edges, self.is_odometry, network.pose_rank[split.positions.places[placing.rows]], placing)
        is_tilt_open = bool(placings) and all(each.keeps_tilt for each in placings.values())
        self.stiffened = ~np.isin(self._axes, lie.PLANAR) & is_tilt_open
        self._stiffness = np.where(self.stiffened, _STIFFER, 1.0)
        edges.whitening[:] *= self._stiffness
        self.senses = np.sign(np.diff(edges.ends[self.is_odometry])[:, 0])
        self.edges = edges._replace(ends=network.pose_order[edges.ends] + 1)
        self.gauge = self._gauge(np.unique(belief.parts), network.reach, placings)
        self.positions, wander = self._positions(placings, split.positions, network.reach)
        self.tilts = Kind(Directions(_from_world(split.tilts), split.tilts), split.tilts, _WRONG_ANGLE)
        self.attitudes = Kind(self._attitudes(split.attitudes), split.attitudes, _WRONG_ANGLE)
        self.observations, damping = self._observations(observations, belief, network.reach)
        self.kinds = self.positions, self.tilts, self.attitudes, self.observations
        terms = [kind.term for kind in self.kinds]
        self.joint = Joint(
            [self.edges, self.gauge, *terms, wander, damping], self._axes, self._nodes.stacked()
        )
        self.damping = damping

    def weights_of(self, kind: Kind) -> np.ndarray:
        """A view, through which they can be set."""
        return self.joint.weights[self.joint.stack.span(kind.term)]

    def residuals_of(self, kind: Kind, poses: np.ndarray | None = None) -> np.ndarray:
        """In stated deviations."""
        errors = self.joint.stack.errors_of(kind.term, self.joint.poses if poses is None else poses)
        return np.linalg.norm(errors, axis=1)

    def deviation_of(self, kind: Kind) -> float:
        """Real over stated. If any row is measured, an attitude's last is, and the others' second."""
        return float(
            self.joint.sigmas[self.joint.stack.span(kind.term)][0, -1 if kind is self.attitudes else 1]
        )

    def relax(self) -> None:
        """Back to the edges' own stiffness, for the covariances."""
        self.edges.whitening[:] /= self._stiffness

    def take_poses(self, placed: 'Terms') -> None:
        """And its landmarks."""
        poses, count = self.joint.poses, len(self._poses) + 1
        poses[:count], poses[self.damping.ends[:, 1]] = (
            placed.joint.poses[:count],
            placed.joint.poses[placed.damping.ends[:, 1]],
        )

    def take_verdicts(self, judged: 'Terms') -> None:
        """But for those on the positions."""
        for own, kind in zip(self.kinds[1:], judged.kinds[1:], strict=True):
            self.weights_of(own)[:] = judged.weights_of(kind)

    def _gauge(self, firsts: np.ndarray, reach: float, placings: Mapping[int, Placing]) -> Factors:
        poses, whitening = self._poses[firsts], np.zeros((len(firsts), 6, 6))
        whitening[:, :3, :3] = np.eye(3) / (_PLACE * reach)
        whitening[:, 3:, 3:] = poses[:, :3, :3] / np.array([_TILT, _TILT, _HEADING])[:, None]
        whitening[np.isin(firsts, [first for first, each in placings.items() if each.keeps_tilt]), 3:5] *= (
            _FIRMER
        )
        ends = np.column_stack([np.full(len(firsts), WORLD), firsts + 1])
        return Factors(ends, poses, np.ascontiguousarray(whitening[:, self._axes[:, None], self._axes]))

    def _positions(
        self, placings: Mapping[int, Placing], positions: Rows, reach: float
    ) -> tuple[Kind, Wander]:
        parts = [
            (each.rows, found.white, found.excess, found.wander, found.calm, found.memory)
            for each in placings.values()
            if (found := each.receiver)
        ]
        none = np.zeros(0, int), *np.zeros((5, 0, 2))
        rows, white, excess, wander, self.deviations, memory = map(
            np.concatenate, zip(none, *parts, strict=True)
        )
        own, by_axis = positions.take(rows), [0, 0, 1]
        white = np.sqrt(white**2 + excess)
        stated = sigmas_of(own.whitening)
        whitening = own.whitening * np.where(stated < np.inf, stated / white, 1.0)[:, None, by_axis]
        own = own._replace(whitening=marginal(whitening, [0, 1]) if len(self._axes) == 3 else whitening)
        nodes = self._nodes.add(np.zeros((len(rows), 3)))
        before = np.column_stack([np.where(memory.any(axis=1), nodes - 1, WORLD), nodes])
        term = Positions(np.column_stack([nodes, own.places + 1]), own, wander[:, by_axis])
        scatter = _WRONG_FIX * float(np.median(self.deviations[:, 0])) if len(rows) else reach
        return Kind(term, own, scatter), Wander(before, np.minimum(memory, _LONGEST_MEMORY)[:, by_axis])

    def _attitudes(self, attitudes: Rows) -> Factors:
        size = len(self._axes)
        whitening = np.zeros((len(attitudes.rows), size, size))
        whitening[:, -3:, -3:] = attitudes.whitening
        return Factors(_from_world(attitudes), make_pose(attitudes.values), whitening)

    def _observations(self, observations: Rows, belief: Belief, reach: float) -> tuple[Kind, Damping]:
        """A landmark that two parts see is one of each, since nothing checks such a link."""
        seen = (
            belief.graph.landmarks.edges[observations.rows, 1]
            if belief.graph.landmarks
            else observations.rows
        )
        pairs = seen * len(belief.parts) + belief.parts[observations.places]
        _, firsts, owners = np.unique(pairs, return_index=True, return_inverse=True)
        self.landmark_places, self.landmark_parts = np.divmod(pairs[firsts], len(belief.parts))
        poses = self._poses[observations.places[firsts]]
        nodes = self._nodes.add(poses[:, :3, 3] + apply(poses[:, :3, :3], observations.values[firsts]))
        term = Observations(np.column_stack([observations.places + 1, nodes[owners]]), observations)
        scatter = max(
            reach, float(np.median(np.linalg.norm(observations.values, axis=1))) if len(seen) else 0.0
        )
        damping = Damping(np.column_stack([np.full(len(nodes), WORLD), nodes]), 1 / (_PLACE * scatter))
        return Kind(term, observations, scatter), damping


def receiver_of(placings: Mapping[int, Placing]) -> Receiver | None:
    """That of the part with the most fixes."""
    return max(placings.values(), key=lambda each: len(each.rows)).receiver if placings else None


def _loosen(edges: Factors, is_odometry: np.ndarray, ranks: np.ndarray, placing: Placing) -> None:
    """The odometry round each slip, which the fixes at these places along it have shown."""
    yaw, tilt = SLIP_ANGLES
    for row in placing.receiver.slips if placing.receiver else ():
        near = ranks[max(row - 1, 0) : row + 2]
        steps = is_odometry & (edges.ends.min(axis=1) >= near.min()) & (edges.ends.max(axis=1) <= near.max())
        edges.whitening[steps] = np.diag(1 / np.array([_SLIP, _SLIP, _SLIP, tilt, tilt, yaw])[edges.axes])


def _from_world(measured: Rows) -> np.ndarray:
    return np.column_stack([np.full(len(measured.places), WORLD), measured.places + 1])
