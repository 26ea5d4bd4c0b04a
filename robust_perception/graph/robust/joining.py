"""Joining parts of a graph that only loop closures link, as when there are several robots.

Each such loop says where one part lies from the other. It is believed if others then fit, and no other
placing fits nearly as well. A loop that leaves a direction unmeasured needs partners to say so.
"""

from collections import Counter
from typing import NamedTuple

import numpy as np

from robust_perception.geometry.poses import inverse
from robust_perception.graph.factors import Factors, moved, push
from robust_perception.graph.posterior import predicted
from robust_perception.graph.posterior_samples import simulated_noise
from robust_perception.graph.robust.first_guess import likeliest_noise, spaced
from robust_perception.graph.robust.hypothesis import Hypothesis
from robust_perception.graph.robust.innovations import Innovations
from robust_perception.graph.robust.noise import MARGIN, Noise

_MOST_LOOPS, _MOST_LEADERS, _NOISE_LEADERS = 300, 100, 8
# The best placing must have this many times the support of any other.
_LEAD = 1.5
_MOST_STEPS, _CONVERGED = 20, 1e-4


class _Placing(NamedTuple):
    support: float
    leader: int
    members: np.ndarray
    """Its consistent set: the leader, its partners, and the loops that then fit."""
    motion: np.ndarray


class _View(NamedTuple):
    given: Innovations
    motion: np.ndarray
    leaders: np.ndarray
    """The leader, and then its partners."""


class _Join(NamedTuple):
    part: int
    motion: np.ndarray
    loops: np.ndarray
    noise: Noise


def with_parts_joined(hypothesis: Hypothesis, tried: set[bytes]) -> Hypothesis | None:
    """With the best linked pair of parts made one. Each set of links joins `tried`, and is tried once.

    A part that is linked to one other alone learns nothing from further joins, so it does not wait its
    turn. A map of many visits would otherwise be solved once for each.
    """
    links, joins = _links(hypothesis), list[_Join]()
    # Lone loops count too: once their parts are one, together they can outvote an alias.
    partners = Counter(part for pair in links for part in pair)
    knows_noise = hypothesis.accepted[hypothesis.loops].any()
    for (fixed, later), loops in links.items():
        must_wait = joins and not (knows_noise and partners[later] == 1 and fixed != joins[0].part)
        if len(loops) > 1 and not must_wait and loops.tobytes() not in tried:
            if join := _PartPair(hypothesis, loops).join():
                joins.append(join)
            if join or not joins:
                tried.add(loops.tobytes())
    if not joins:
        return None
    accepted, poses = hypothesis.accepted.copy(), hypothesis.poses.copy()
    for join in joins:
        moves = hypothesis.solver.parts == join.part
        accepted[join.loops], poses[moves] = True, join.motion @ poses[moves]
    return Hypothesis(hypothesis.network, accepted, poses, joins[0].noise, hypothesis)


def _links(hypothesis: Hypothesis) -> dict[tuple[int, int], np.ndarray]:
    """The loops between each pair of parts, from the most to the fewest."""
    parts, count = np.sort(hypothesis.solver.parts[hypothesis.network.edges.ends]), hypothesis.network.count
    loops = np.flatnonzero(parts[:, 0] != parts[:, 1])
    names, pairs, counts = np.unique(parts[loops] @ (count, 1), return_inverse=True, return_counts=True)
    grouped = np.split(loops[np.argsort(pairs, kind='stable')], np.cumsum(counts))
    return {divmod(int(names[pair]), count): grouped[pair] for pair in np.argsort(-counts, kind='stable')}


class _PartPair:
    """Two parts and the loops between them. The later part is the one that moves."""

    def __init__(self, hypothesis: Hypothesis, loops: np.ndarray) -> None:
        network, parts = hypothesis.network, hypothesis.solver.parts
        in_cluster = network.in_cluster[loops]
        self._hypothesis, self._part = hypothesis, parts[network.edges.ends[loops[0]]].max()
        self._loops = np.append(
            spaced(loops[in_cluster], _MOST_LOOPS // 2), spaced(loops[~in_cluster], _MOST_LOOPS)
        )
        self._clusters = np.unique(network.clusters[self._loops], return_inverse=True)[1]
        edges = hypothesis.edges(self._loops)
        places, ends = np.unique(edges.ends.ravel(), return_inverse=True)
        self._edges: Factors = edges._replace(ends=ends.reshape(-1, 2))
        self._poses, self._samples = hypothesis.poses[places], hypothesis.posterior.samples[places]
        self._moves = parts[places] == self._part
        self._measured = network.measured[self._loops].sum(axis=1)

    def join(self) -> _Join | None:
        hypothesis, noise, clusters = self._hypothesis, self._hypothesis.noise, self._clusters
        _, firsts, sizes = np.unique(clusters, return_index=True, return_counts=True)
        leaders = firsts[np.argsort(-sizes, kind='stable')][:_MOST_LEADERS]
        views = [view for leader in leaders if (view := self._led_by(leader))]
        if not views:
            return None
        scales = 1.0, 1.0
        if not hypothesis.accepted[hypothesis.loops].any():
            count = len(self._loops) - max(len(view.leaders) for view in views)
            others = [
                view.given.take(np.delete(np.arange(len(self._loops)), view.leaders)[:count])
                for view in self._likeliest(views, noise)
            ]
            noise, scales = likeliest_noise(noise, others, np.zeros(count, bool), noise.chance)
        placings = sorted((self._placing(view, noise, scales) for view in views), key=lambda p: -p.support)
        best = placings[0]
        claimed = np.isin(clusters, clusters[best.members])
        # Far along a drifting part, the same placing has other members, but fits the best leader's cluster.
        rivals = (each for each in placings if clusters[best.leader] not in clusters[each.members])
        rival = next((each.support for each in rivals if claimed[each.members].mean() < 0.5), 0.0)
        if best.support < max(MARGIN, _LEAD * rival):
            return None
        return _Join(self._part, best.motion, self._loops[best.members], noise)

    def _likeliest(self, views: list[_View], noise: Noise) -> list[_View]:
        """Those to guess the noise from. Partners are all true less often than one leader is."""
        if any(len(view.leaders) > 1 for view in views):
            views = sorted(views, key=lambda view: np.quantile(view.given.scores(noise.scatter).misfit, 0.25))
        return views[:_NOISE_LEADERS]

    def _led_by(self, leader: int) -> _View | None:
        """What the loops look like if the leader alone joins the parts, and the motion that it asks for."""
        lead, moves = self._edges.take(np.array([leader])), self._moves
        side = int(moves[lead.ends[0, 1]])
        fixed, pivot = lead.ends[0, 1 - side], lead.ends[0, side]
        claim = lead.measurements[0] if side else inverse(lead.measurements[0])
        motion = self._poses[fixed] @ claim @ inverse(self._poses[pivot])
        if self._measured[leader] < len(lead.axes):
            return self._with_partners(leader, motion, pivot)
        poses, samples = self._poses.copy(), self._samples.copy()
        poses[moves] = motion @ poses[moves]

        # In each sample, the part moves so that the leader's error is its simulated noise.
        jacobians = lead.linearised(poses)[1][0]
        errors = -jacobians[0] @ samples[lead.ends[0, 0]] - jacobians[1] @ samples[lead.ends[0, 1]]
        errors += simulated_noise(len(self._hypothesis.accepted), 1, len(errors))[0]
        twists = np.linalg.solve(jacobians[side], errors)
        samples[moves] += _carried(poses[moves], poses[pivot], lead.axes) @ twists
        return _View(predicted(self._edges, poses, samples), motion, np.array([leader]))

    def _with_partners(self, leader: int, motion: np.ndarray, pivot: int) -> _View | None:
        """The same by least squares over random partners. None unless a loop is left to check them."""
        others = np.random.default_rng(leader).permutation(np.delete(np.arange(len(self._loops)), leader))
        leaders, size = np.append(leader, others), len(self._edges.axes)
        # Two points in space have six coordinates, and still leave a turn free.
        count = int(np.searchsorted(np.cumsum(self._measured[leaders]), size, 'right')) + 1
        if count >= len(leaders):
            return None
        leaders, moves = leaders[:count], self._moves
        lead, poses, samples = self._edges.take(leaders), self._poses.copy(), self._samples.copy()
        sides = moves[lead.ends[:, 1]].astype(int)
        for step in range(_MOST_STEPS + 1):
            poses[moves] = motion @ self._poses[moves]
            errors, jacobians = lead.linearised(poses)
            carried = _carried(poses[lead.ends[range(count), sides]], poses[pivot], lead.axes)
            solve = np.linalg.pinv(np.concatenate(jacobians[range(count), sides] @ carried))
            twist = -solve @ errors.ravel()
            if step == _MOST_STEPS or np.abs(twist).max() < _CONVERGED:
                break
            twist /= max(1.0, np.linalg.norm(twist[lead.axes >= 3]))
            motion = moved(poses[[pivot]], twist[None])[0][0] @ inverse(self._poses[pivot])

        errors = simulated_noise(len(self._hypothesis.accepted), count, size)
        errors = errors - push(lead.ends, jacobians, samples)
        samples[moves] += _carried(poses[moves], poses[pivot], lead.axes) @ (solve @ np.concatenate(errors))
        return _View(predicted(self._edges, poses, samples), motion, leaders)

    def _placing(self, view: _View, noise: Noise, scales: tuple[float, float]) -> _Placing:
        """Of many loops, some fit by chance. A cluster's weight grows only as the logarithm of its size."""
        given, motion, leaders = view
        evidence = noise.evidence(given.scores(noise.scatter, *scales)) - np.log(len(self._loops)) / 2
        evidence = np.maximum(evidence, 0.0) * ~np.isin(np.arange(len(evidence)), leaders)
        sums = np.bincount(self._clusters, evidence)
        counts = np.maximum(np.bincount(self._clusters, evidence > 0), 1)
        support = np.sum(sums / counts * (1 + np.log(counts))) - np.log(len(self._loops))
        return _Placing(float(support), leaders[0], np.append(leaders, np.flatnonzero(evidence)), motion)


def _carried(poses: np.ndarray, pivot: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """The adjoints that turn a twist of the pivot into that of each pose that moves with it."""
    relative = np.linalg.solve(poses, pivot[None])
    turns, adjoints = relative[:, :3, :3], np.zeros((len(poses), 6, 6))
    adjoints[:, :3, :3] = adjoints[:, 3:, 3:] = turns
    adjoints[:, :3, 3:] = np.cross(relative[:, :3, 3:], turns, axis=1)
    return adjoints[:, axes[:, None], axes]
