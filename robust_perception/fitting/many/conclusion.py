"""Each structure of a labelling as an estimate, under the verdict of a single model."""

from dataclasses import replace

import numpy as np

from robust_perception.estimate import Estimate, Refusal
from robust_perception.estimators.noise import estimate_bound
from robust_perception.estimators.task import Task
from robust_perception.fitting.answer import answered
from robust_perception.fitting.many.labelling import Labelling
from robust_perception.fitting.many.structures import Structure
from robust_perception.fitting.repeats import distinct_places
from robust_perception.fitting.verdict import judge_among_others
from robust_perception.problems.fundamental import Fundamental
from robust_perception.problems.rows import median


def conclusions(given: Task, task: Task, labelling: Labelling) -> list[Estimate]:
    """`task` is `given` without its repeats. What chance explains is left out."""
    members, structures, places = labelling.members(), labelling.structures, distinct_places(given)
    outliers, judged = ~members.any(axis=0), []
    for structure, own in zip(structures, members, strict=True):
        if np.count_nonzero(own) < task.fewest or _is_halo(structure, own, structures):
            continue
        part, residuals = task.subset(own | outliers), np.where(own, np.sqrt(structure.squares), np.inf)
        consensus = part.consensus(structure.model, estimate_bound(part, residuals[own | outliers]))
        if (
            verdict := judge_among_others(task, part, consensus)
        ).refusal and verdict.refusal.status == 'no_consensus':
            continue
        # The tail beyond the judged bound belongs too, where its neighbours do.
        bound = float(np.clip(residuals[own].max(), consensus.noise_bound, task.noise_range[1]))
        inliers = (residuals <= bound)[places]
        reason = f'{np.count_nonzero(inliers)} of {len(inliers)} measurements agree'
        details = verdict.details | {'solved_by': 'expectation_maximisation'}
        found = Estimate(
            status='ok', reason=reason, inliers=inliers, noise_bound=bound / task.unit, details=details
        )
        judged.append((found, verdict.refusal, part, consensus))

    estimates: list[Estimate] = []
    for found, refusal, part, consensus in sorted(judged, key=lambda each: -each[0].inliers.sum()):
        if any(each.status == 'wrong_model' for each in estimates):  # A fragment is too small to show it.
            refusal = refusal or Refusal(
                'wrong_model', f'{found.reason}, but a larger group needs another model'
            )
        if refusal and len(judged) > 1 and _is_flat_body(task, refusal, found):
            found, refusal = (
                replace(found, reason=f'{found.reason}; they lie in a plane, so the epipole is free'),
                None,
            )
        estimates.append(replace(found, **refusal._asdict()) if refusal else answered(found, part, consensus))
    return estimates


def _is_halo(structure: Structure, own: np.ndarray, structures: list[Structure]) -> bool:
    """Whether a tighter structure's model fits these rows about as well. They are then its near misses."""
    tighter = (each for each in structures if each.variance < structure.variance)
    return any(median(each.squares[own]) <= 2 * median(structure.squares[own]) for each in tighter)


def _is_flat_body(task: Task, refusal: Refusal, found: Estimate) -> bool:
    """Among several motions a flat body is one all the same, and F, which is no pose, holds for it."""
    return (
        isinstance(task.problem, Fundamental)
        and refusal.status == 'degenerate'
        and found.details.get('planar', False)
    )
