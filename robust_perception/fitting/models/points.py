"""Matched 3D points. A rigid motion keeps their distances, which prunes the matches pair by pair."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from robust_perception.deadline import Deadline
from robust_perception.estimators.gnc_mint import gnc_mint
from robust_perception.estimators.noise import estimate_bound, has_edge, settle
from robust_perception.estimators.significance import SIGNIFICANT, likeliest_at_one_bound, significance
from robust_perception.estimators.task import Consensus, Task
from robust_perception.fitting.alternatives import with_tighter_bounds
from robust_perception.fitting.models.named import NamedTraits, rotation_deviation
from robust_perception.fitting.models.sampled import NonMinimalTraits
from robust_perception.fitting.solution import Solution
from robust_perception.fitting.traits import MINIMALLY_TUNED, TOLERANCE, Alternative, Proposer, Twin
from robust_perception.fitting.uncertainty import steady_covariance
from robust_perception.geometry.poses import make_pose, pose_error, turn_by
from robust_perception.problems.chance_inliers import NEAR_MISS
from robust_perception.problems.point_matches import Levelled, PointMatches, Rigid
from robust_perception.problems.rows import RowProblem
from robust_perception.search.consistency import ConsistencyGraph
from robust_perception.search.levelled_bnb import levelled_bnb

# With no bound, try the tolerances that join these shares of all pairs. Beyond them pruning removes little.
_JOINED_SHARES = (0.003, 0.01, 0.03, 0.1)
_GROUPS_PER_TOLERANCE = 4
_FINALISTS = 2
_NARROWING = 3
_SEARCH_SECONDS = 0.5
# A bound above this share of the scale says little about the pose.
_LOOSE = 0.2
# Less than this is a sensor's imperfection, not a wrong model.
_SCALE_ERROR = 0.05
# A turn within two of the loosest deviations is left to the covariance.
_LEAST_TURN = 2 * TOLERANCE

_Altered = tuple[str, RowProblem]


class RigidTraits(NamedTraits):
    def proposers(self, task: Task) -> Iterator[Proposer]:
        yield 'consistent_set', _from_groups
        yield from MINIMALLY_TUNED.items()

    def propose(self, task: Task) -> Solution:
        proposal = super().propose(task)
        # Wrong matches that merely land in the right part of the scene can outweigh the true ones.
        low, high = task.noise_range[0], proposal.consensus.noise_bound / 2
        if 2 * high > _LOOSE * task.problem.scale and low < high and not task.deadline.passed:
            tighter = _from_groups(replace(task, noise_range=(low, high)))
            if tighter and tighter.noise_bound < high and significance(task, tighter) >= SIGNIFICANT:
                return Solution(tighter, solved_by='consistent_set')
        return proposal

    def contenders(self, rejected: Task, least: float) -> list[Consensus]:
        assert isinstance(rejected.problem, PointMatches)
        graph, rows = ConsistencyGraph(rejected.problem), np.arange(rejected.problem.size)
        tolerance = float(np.clip(graph.tolerance_at(_JOINED_SHARES[1]), *rejected.noise_range))
        groups = graph.groups(tolerance, _GROUPS_PER_TOLERANCE, rejected.deadline)
        starts = [rejected.solve(np.isin(rows, group)) for group in groups]
        bound = rejected.noise_range[0]
        noisier = (start for start in starts if tolerance > bound or _has_cluster(rejected, start))
        at_bound = [settle(rejected.with_bound(bound), start) for start in starts]
        return at_bound + [settle(rejected, start) for start in noisier]

    def twins(self, task: Task, consensus: Consensus) -> Iterator[Twin]:
        """Inliers near a line stay inliers as the pose turns about it, so each angle gathers a few more."""
        assert isinstance(task.problem, PointMatches)
        pose, bound = consensus.model, consensus.noise_bound
        axis = np.linalg.eigh(steady_covariance(task, consensus)[3:, 3:])[1][:, -1]
        centre = task.problem.target[consensus.inliers].mean(axis=0)
        for multiple in (-3, -2, -1, 1, 2, 3):
            turn = turn_by(np.radians(multiple * _LEAST_TURN) * axis)
            other = settle(task.with_bound(bound), make_pose(turn, centre - turn @ centre) @ pose).model
            if (angle := pose_error(other, pose)[1]) > _LEAST_TURN:
                yield Twin(
                    other, f'a pose turned by {angle:.0f} degrees fits them as well', NEAR_MISS * bound
                )

    def alternatives(self, task: Task, consensus: Consensus) -> Iterator[Alternative]:
        return _alternatives(task, consensus)

    def deviations(self, task: Task, consensus: Consensus) -> Iterator[tuple[float, str]]:
        return rotation_deviation(task, consensus)


class LevelledTraits(RigidTraits):
    def proposers(self, task: Task) -> Iterator[Proposer]:
        yield 'consistent_set', _from_groups
        yield 'levelled_bnb', _searched
        yield from MINIMALLY_TUNED.items()


class SimilarityTraits(NonMinimalTraits):
    def alternatives(self, task: Task, consensus: Consensus) -> Iterator[Alternative]:
        return _alternatives(task, consensus)


class MeshTraits(NonMinimalTraits):
    def alternatives(self, task: Task, consensus: Consensus) -> Iterator[Alternative]:
        assert isinstance(task.problem, RowProblem)
        return _fitted(task, consensus, [_mirrored(task.problem)])


def _has_cluster(task: Task, model: np.ndarray) -> bool:
    """Whether the model has a clear cluster at a bound of its own. A broad scatter is not worth following."""
    residuals = task.residuals(model)
    return has_edge(residuals, estimate_bound(task, residuals))


def _searched(task: Task) -> Consensus:
    assert isinstance(task.problem, Levelled)
    bound = float(np.clip(ConsistencyGraph(task.problem).tolerance_at(_JOINED_SHARES[0]), *task.noise_range))
    deadline = task.deadline if task.deadline.is_set else Deadline(_SEARCH_SECONDS)
    return settle(task, levelled_bnb(task.problem, bound, deadline)[0])


def _from_groups(task: Task) -> Consensus | None:
    """GNC-MinT on the most promising groups of matches that keep their mutual distances."""
    problem, ranked = task.problem, []
    assert isinstance(problem, PointMatches)
    for group in _groups(task, problem):
        model = type(problem)(problem.rows[group]).solve(task.weights[group])
        ranked.append((*_likeliest_range(task, model), group))
        if task.deadline.passed:
            break
    ranked.sort(key=lambda each: -each[0])
    found = [settle(within, gnc_mint(within.subset(group)).model) for _, within, group in ranked[:_FINALISTS]]
    return likeliest_at_one_bound(task, found) if found else None


def _groups(task: Task, problem: PointMatches) -> Iterator[np.ndarray]:
    """Consistent groups of matches, from the tightest tolerance to the widest."""
    graph = ConsistencyGraph(problem)
    low, high = task.noise_range
    tolerances = [high / 2, high] if low == high else [graph.tolerance_at(s) for s in _JOINED_SHARES]
    for tolerance in sorted({float(np.clip(each, low / 2, high)) for each in tolerances}):
        groups = graph.groups(tolerance, _GROUPS_PER_TOLERANCE, task.deadline)
        yield from (group for group in groups if len(group) >= task.fewest)


def _likeliest_range(task: Task, model: np.ndarray) -> tuple[float, Task]:
    """The model's significance, and the task with a noise range in which it is reached.

    In a scene of clusters, wrong matches within one cluster pass for noise and hide the true ones.
    """
    residuals, low = task.residuals(model), task.noise_range[0]
    bound = estimate_bound(task, residuals)
    options = [(significance(task, task.consensus(model, bound)), task)]
    if (high := bound / _NARROWING) > low:
        narrow = replace(task, noise_range=(low, high))
        if (bound := estimate_bound(narrow, residuals)) < high:
            options.append((significance(task, task.consensus(model, bound)), narrow))
    return max(options, key=lambda each: each[0])


def _alternatives(task: Task, consensus: Consensus) -> Iterator[Alternative]:
    assert isinstance(task.problem, PointMatches)
    return _fitted(task, consensus, _altered(task.problem, consensus.inliers))


def _fitted(task: Task, consensus: Consensus, altered: Iterable[_Altered]) -> Iterator[Alternative]:
    if np.count_nonzero(consensus.inliers) < task.fewest:
        return
    for cause, problem in altered:
        other = with_tighter_bounds(task, consensus, problem)
        found = settle(other, other.solve(consensus.inliers))
        yield Alternative(other, found, f'they fit far better if {cause}')


def _mirrored(problem: RowProblem) -> _Altered:
    rows = problem.rows.copy()
    rows[:, 0] *= -1
    return 'one side is mirrored: check that both frames are right-handed', problem.with_rows(rows)


def _altered(problem: PointMatches, inliers: np.ndarray) -> Iterator[_Altered]:
    yield _mirrored(problem)
    source, target = (float(each[inliers].var(axis=0).sum()) for each in (problem.source, problem.target))
    if problem.keeps_lengths and source and abs((ratio := (target / source) ** 0.5) - 1) > _SCALE_ERROR:
        scaled = problem.with_rows(np.hstack([ratio * problem.source, problem.target]))
        yield f'the source is scaled by about {ratio:.2g}: check the units, or set estimate_scale', scaled
    if problem.levelled:
        rigid = Rigid(problem.rows)
        tilt = np.degrees(np.arccos(np.clip(rigid.solve(inliers.astype(float))[2, 2], -1, 1)))
        if tilt > TOLERANCE:
            yield f"one side is tilted by about {tilt:.0f} degrees: level it, or fit 'rigid'", rigid
