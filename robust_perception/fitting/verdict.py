"""Whether a consensus deserves to be called an answer. The same for every method."""

import numpy as np

from robust_perception.estimate import Refusal
from robust_perception.estimators.significance import SIGNIFICANT, significance
from robust_perception.estimators.task import Consensus, Task
from robust_perception.fitting.mismatch import mismatch
from robust_perception.fitting.repeats import without_near_repeats
from robust_perception.fitting.rivals import rival
from robust_perception.fitting.uncertainty import rotation_deviation
from robust_perception.problems.point_matches import PointMatches
from robust_perception.problems.rows import RowProblem

# A bound is far below the noise if it keeps under this share of a well-separated cluster.
_CLUSTER_SHARE = 0.1
_MOST_STRAYS = 5
# The largest standard deviation of an answer's rotation, in degrees.
_LOOSEST_ROTATION = 5.0


def judge(task: Task, consensus: Consensus) -> Refusal | None:
    problem, bound = task.problem, consensus.noise_bound
    count = np.count_nonzero(task.residuals(consensus.model) <= bound)
    tally = f'{count} of {problem.size} measurements agree within a noise bound of {bound / task.unit:.3g}'

    if noise := _noise_beyond_bound(task, consensus):
        return Refusal(
            'no_consensus',
            f'only {tally}, but the noise reaches {noise / task.unit:.3g}: '
            'raise noise_bound, or leave it out',
        )
    independent = without_near_repeats(task, consensus)
    evidence = independent.consensus(consensus.model, bound)
    if np.count_nonzero(evidence.inliers) < task.fewest <= count:
        return Refusal('degenerate', f'{tally}, but they nearly repeat each other')
    # A known inlier is kept whatever its residual, but is evidence only if it agrees.
    agreeing = evidence._replace(inliers=independent.residuals(consensus.model) <= bound)
    if np.count_nonzero(agreeing.inliers) < task.fewest or significance(independent, agreeing) < SIGNIFICANT:
        return Refusal('no_consensus', f'only {tally}, which chance explains{_hint(task)}')
    if not isinstance(independent.problem, RowProblem):
        return None
    if not isinstance(independent.problem, PointMatches):
        layout = independent.problem.degeneracy(evidence.inliers, bound)
        return Refusal('degenerate', f'{tally}, but they {layout}') if layout else None

    matches = independent.problem
    if matches.leverage(_without_strays(independent, matches, evidence)) <= bound:
        return Refusal('degenerate', f'{tally}, but they lie {matches.degenerate_layout}, or nearly all do')
    if cause := mismatch(independent, matches, evidence):
        return Refusal('wrong_model', f'{tally}, but they fit far better if {cause}')
    if (deviation := rotation_deviation(task, consensus)) > _LOOSEST_ROTATION:
        return Refusal('degenerate', f'{tally}, but they fix the rotation only to {deviation:.0f} degrees')
    if other := rival(independent, matches, evidence):
        return Refusal('ambiguous', f'{tally}, but {other}')
    return None


def _hint(task: Task) -> str:
    if task.deadline.passed:
        return '; the deadline cut the search short'
    return '; check noise_bound, or leave it out' if task.noise_range[0] == task.noise_range[1] else ''


def _without_strays(task: Task, problem: PointMatches, consensus: Consensus) -> np.ndarray:
    """The inliers, less the few that stand farthest apart from the rest.

    Matches on a line leave a rotation free, and some angle of it gathers a wrong match or two.
    """
    inliers = np.flatnonzero(consensus.inliers)
    offsets = problem.source[inliers, : 2 if problem.levelled else 3]
    offsets = offsets - offsets.mean(axis=0)
    variances, axes = np.linalg.eigh(offsets.T @ offsets / len(inliers))
    apart = np.sum((offsets @ axes) ** 2 / (np.abs(variances) + consensus.noise_bound**2), axis=1)
    strays = min(
        _MOST_STRAYS, len(inliers) // 10 + 1, len(inliers) - task.fewest, problem.size - len(inliers)
    )
    kept = consensus.inliers.copy()
    kept[inliers[np.argsort(-apart)[:strays]]] = False
    return kept | task.known


def _noise_beyond_bound(task: Task, consensus: Consensus) -> float | None:
    """The extent of a clear cluster of residuals of which the bound holds only a sliver."""
    residuals = np.sort(task.residuals(consensus.model))
    counts = np.arange(1, len(residuals) + 1)
    separated = np.searchsorted(residuals, 2 * residuals, side='right') <= 1.1 * counts
    large = _CLUSTER_SHARE * counts > max(task.fewest, int(consensus.inliers.sum()))
    edges = residuals[separated & large & (residuals < task.problem.scale / 4)]
    return float(edges[0]) if len(edges) else None
