"""Whether a consensus deserves to be called an answer. The same for every method."""

import numpy as np

from robust_perception.estimate import Refusal, Verdict
from robust_perception.estimators.significance import SIGNIFICANT, significance
from robust_perception.estimators.task import Consensus, Task
from robust_perception.fitting.mismatch import mismatch
from robust_perception.fitting.repeats import without_near_repeats
from robust_perception.fitting.rivals import rival
from robust_perception.fitting.scene_verdict import judge_scene
from robust_perception.fitting.uncertainty import looseness
from robust_perception.problems.epipolar import Epipolar
from robust_perception.problems.point_matches import PointMatches
from robust_perception.problems.relative_pose import RelativePose
from robust_perception.problems.rows import RowProblem

# A bound is far below the noise if it keeps under this share of a well-separated cluster.
_CLUSTER_SHARE = 0.1
_MOST_STRAYS = 5
_TIGHTER_TRIED = 4


def judge(task: Task, consensus: Consensus) -> Verdict:
    bound = consensus.noise_bound
    count = np.count_nonzero(task.residuals(consensus.model) <= bound)
    tally = (
        f'{count} of {task.problem.size} measurements agree within a noise bound of {bound / task.unit:.3g}'
    )
    if noise := _noise_beyond_bound(task, consensus):
        advice = f'the noise reaches {noise / task.unit:.3g}: raise noise_bound, or leave it out'
        return Verdict(Refusal('no_consensus', f'only {tally}, but {advice}'), {})

    independent = without_near_repeats(task, consensus)
    evidence = independent.consensus(consensus.model, bound)
    if np.count_nonzero(evidence.inliers) < task.fewest <= count:
        return Verdict(Refusal('degenerate', f'{tally}, but they nearly repeat each other'), {})
    if not _beats_chance(independent, evidence):
        return Verdict(Refusal('no_consensus', f'only {tally}, which chance explains{_hint(task)}'), {})
    flaw, details = _flaw(task, consensus, independent, evidence)
    return Verdict(flaw and Refusal(flaw.status, f'{tally}, but {flaw.reason}'), details)


def _beats_chance(task: Task, consensus: Consensus) -> bool:
    """At the bound or at a tighter one, since a bound leaves room for a tail that few rows never show."""
    # A known inlier is kept whatever its residual, but is evidence only if it agrees.
    residuals = task.residuals(consensus.model)
    agreeing = np.sort(residuals[residuals <= consensus.noise_bound])
    if len(agreeing) < task.fewest:
        return False
    tighter = np.maximum(agreeing[task.fewest - 1 :][::-1][:_TIGHTER_TRIED], task.noise_range[0])
    return any(
        significance(task, Consensus(consensus.model, residuals <= bound, bound)) >= SIGNIFICANT
        for bound in (consensus.noise_bound, *tighter)
    )


def _flaw(task: Task, consensus: Consensus, independent: Task, evidence: Consensus) -> Verdict:
    """What is wrong with a consensus that beats chance, as a clause. `evidence` has no near repeats."""
    problem = independent.problem
    if not isinstance(problem, RowProblem):
        return Verdict(None, {})
    steady = evidence._replace(inliers=_without_strays(independent, problem, evidence))
    if layout := problem.degeneracy(steady.inliers, evidence.noise_bound):
        return Verdict(
            Refusal('degenerate', f'they {layout}' + ', or nearly all do' * (not problem.discounts_strays)),
            {},
        )
    if isinstance(problem, PointMatches) and (cause := mismatch(independent, problem, evidence)):
        return Verdict(Refusal('wrong_model', f'they fit far better if {cause}'), {})
    flaw, details = judge_scene(independent, evidence) if isinstance(problem, Epipolar) else (None, {})
    if flaw is None and (loose := looseness(task, consensus)):
        flaw = Refusal('degenerate', loose)
    # A wrong match far along its epipolar line can hold the pose where the true ones would not.
    if flaw is None and isinstance(problem, RelativePose) and (loose := looseness(independent, steady)):
        flaw = Refusal('degenerate', f'without a few of them {loose}')
    if flaw is None and (other := rival(independent, evidence)):
        flaw = Refusal('ambiguous', other)
    return Verdict(flaw, details)


def _hint(task: Task) -> str:
    if task.deadline.passed:
        return '; the deadline cut the search short'
    return '; check noise_bound, or leave it out' if task.noise_range[0] == task.noise_range[1] else ''


def _without_strays(task: Task, problem: RowProblem, consensus: Consensus) -> np.ndarray:
    """The inliers, less the few that fix the most of the model alone.

    Matches on a line leave a rotation free, and some angle of it gathers a wrong match or two.
    """
    if problem.discounts_strays:
        return consensus.inliers
    inliers = np.flatnonzero(consensus.inliers)
    strays = min(
        _MOST_STRAYS, len(inliers) // 10 + 1, len(inliers) - task.fewest, problem.size - len(inliers)
    )
    kept = consensus.inliers.copy()
    kept[inliers[np.argsort(-problem.influence(*consensus))[:strays]]] = False
    return kept | task.known


def _noise_beyond_bound(task: Task, consensus: Consensus) -> float | None:
    """The extent of a clear cluster of residuals of which the bound holds only a sliver."""
    residuals = np.sort(task.residuals(consensus.model))
    counts = np.arange(1, len(residuals) + 1)
    separated = np.searchsorted(residuals, 2 * residuals, side='right') <= 1.1 * counts
    large = _CLUSTER_SHARE * counts > max(task.fewest, int(consensus.inliers.sum()))
    edges = residuals[separated & large & (residuals < task.problem.scale / 4)]
    return float(edges[0]) if len(edges) else None
