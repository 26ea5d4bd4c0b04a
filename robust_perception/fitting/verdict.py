"""Whether a consensus deserves to be called an answer. The same for every method."""

import numpy as np

from robust_perception.estimate import Refusal, Verdict
from robust_perception.estimators.significance import SIGNIFICANT, significance
from robust_perception.estimators.task import ENOUGH_ROWS, Consensus, Task
from robust_perception.fitting.general_motion import GeneralMotion, general_motion
from robust_perception.fitting.mismatch import mismatch
from robust_perception.fitting.panorama_verdict import judge_panorama
from robust_perception.fitting.repeats import without_near_repeats
from robust_perception.fitting.rivals import rival
from robust_perception.fitting.scene_verdict import judge_scene
from robust_perception.fitting.uncertainty import looseness, without_chance_inliers
from robust_perception.problems.epipolar import Epipolar
from robust_perception.problems.essential import Essential
from robust_perception.problems.panorama import Panorama
from robust_perception.problems.point_matches import PointMatches
from robust_perception.problems.rows import RowProblem

# A bound is far below the noise if it keeps under this share of a well-separated cluster.
_CLUSTER_SHARE = 0.1
_TIGHTER_TRIED = 4


def judge(task: Task, consensus: Consensus) -> Verdict:
    if (part := task.downsampled(ENOUGH_ROWS)) is task:
        return _judge_all(task, consensus)
    refusal, details = _judge_all(part, part.consensus(consensus.model, consensus.noise_bound))
    return Verdict(refusal and refusal._replace(reason=f'in a random sample, {refusal.reason}'), details)


def _judge_all(task: Task, consensus: Consensus) -> Verdict:
    general = general_motion(task, consensus)
    return _judge_by(general, task, consensus) if general else _judge(task, consensus)


def _tally(task: Task, consensus: Consensus) -> tuple[int, str]:
    bound = consensus.noise_bound
    count = int(np.count_nonzero(task.residuals(consensus.model) <= bound))
    within = f'within a noise bound of {bound / task.unit:.3g}'
    return count, f'{count} of {task.problem.size} measurements agree {within}'


def _judge(task: Task, consensus: Consensus) -> Verdict:
    noise = _noise_beyond_bound(task, consensus)
    if noise is None:
        return _judge_support(task, consensus)
    advice = f'the noise reaches {noise / task.unit:.3g}: raise noise_bound, or leave it out'
    if noise <= task.noise_range[1]:  # No setting is to blame, but the model may be.
        verdict = _judge_support(task, consensus)
        if verdict.refusal and verdict.refusal.status == 'wrong_model':
            return verdict
        advice = f'far more lie within {noise / task.unit:.3g}: the model fits most of them only roughly'
    return Verdict(Refusal('no_consensus', f'only {_tally(task, consensus)[1]}, but {advice}'), {})


def _judge_support(task: Task, consensus: Consensus) -> Verdict:
    bound, (count, tally) = consensus.noise_bound, _tally(task, consensus)
    independent = without_near_repeats(task, consensus)
    evidence = independent.consensus(consensus.model, bound)
    if np.count_nonzero(evidence.inliers) < task.fewest <= count:
        return Verdict(Refusal('degenerate', f'{tally}, but they nearly repeat each other'), {})
    if not _beats_chance(independent, evidence):
        return Verdict(Refusal('no_consensus', f'only {tally}, which chance explains{_hint(task)}'), {})
    flaw, details = _flaw(task, consensus, independent, evidence)
    return Verdict(flaw and Refusal(flaw.status, f'{tally}, but {flaw.reason}'), details)


def _judge_by(general: GeneralMotion, task: Task, consensus: Consensus) -> Verdict:
    """A planar pose is an answer if the general motion is one, and is near it."""
    (refusal, details), (_, tally) = _judge(*general), _tally(task, consensus)
    rotation, travel = general.degrees_from(consensus.model)
    away = f'a rotation {rotation:.1f} and a direction of travel {travel:.1f} degrees away'
    near = general.is_near(consensus.model)
    if not general.tilted:
        clause = f'wrong matches among them steer the pose: the rest have {away}'
        return Verdict(refusal or (None if near else Refusal('ambiguous', f'{tally}, but {clause}')), details)

    tilt = max(general.degrees_from(general.flattened))
    if not (near or (refusal and refusal.status == 'degenerate')):
        clause = (
            f"'essential' fits far better, with {away}: the motion is not planar, or the camera not level"
        )
        refusal = Refusal('wrong_model', f'{tally}, but {clause}')
    elif refusal is None and not _beats_chance(task, consensus):
        clause = f"the motion leaves the plane by {tilt:.1f} degrees: raise noise_bound, or fit 'essential'"
        refusal = Refusal('no_consensus', f'only {tally}, as {clause}')
    return Verdict(refusal, details | {'tilt_degrees': tilt})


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
    steady = evidence._replace(inliers=without_chance_inliers(independent, problem, evidence))
    if layout := problem.degeneracy(steady.inliers, evidence.noise_bound):
        hedge = '' if problem.discounts_chance_inliers else ', or nearly all do'
        return Verdict(Refusal('degenerate', f'they {layout}{hedge}'), {})
    if isinstance(problem, PointMatches) and (cause := mismatch(independent, problem, evidence)):
        return Verdict(Refusal('wrong_model', f'they fit far better if {cause}'), {})
    flaw, details = judge_scene(independent, evidence) if isinstance(problem, Epipolar) else (None, {})
    if isinstance(problem, Panorama):
        flaw, details = judge_panorama(independent, evidence)
    if flaw is None and (loose := looseness(task, consensus)):
        flaw = Refusal('degenerate', loose)
    # Wrong matches that repeat each other are too many to be left out as chance inliers.
    if flaw is None and isinstance(problem, Essential) and (loose := looseness(independent, evidence)):
        flaw = Refusal('degenerate', f'without their near repeats {loose}')
    if flaw is None and (other := rival(independent, evidence)):
        flaw = Refusal('ambiguous', other)
    return Verdict(flaw, details)


def _hint(task: Task) -> str:
    if task.deadline.passed:
        return '; the deadline cut the search short'
    return '; check noise_bound, or leave it out' if task.noise_range[0] == task.noise_range[1] else ''


def _noise_beyond_bound(task: Task, consensus: Consensus) -> float | None:
    """The extent of a clear cluster of residuals of which the bound holds only a sliver."""
    residuals = np.sort(task.residuals(consensus.model))
    counts = np.arange(1, len(residuals) + 1)
    separated = np.searchsorted(residuals, 2 * residuals, side='right') <= 1.1 * counts
    large = _CLUSTER_SHARE * counts > max(task.fewest, int(consensus.inliers.sum()))
    edges = residuals[separated & large & (residuals < task.problem.scale / 4)]
    return float(edges[0]) if len(edges) else None
