"""Each structure of a labelling as an estimate, under the verdict of a single model."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from robust_perception.estimate import Estimate, Refusal
from robust_perception.estimators.noise import estimate_bound
from robust_perception.estimators.task import Consensus, Task
from robust_perception.fitting.answer import answered
from robust_perception.fitting.many.labelling import Labelling
from robust_perception.fitting.many.structures import Structure
from robust_perception.fitting.repeats import distinct_places
from robust_perception.fitting.verdict import judge_among_others
from robust_perception.problems.fundamental import Fundamental
from robust_perception.problems.rows import median


class _Judged(NamedTuple):
    found: Estimate
    refusal: Refusal | None
    part: Task
    """On the structure's own rows and the outliers."""
    consensus: Consensus

    @property
    def is_flat_body(self) -> bool:
        """Among several motions it is one all the same, and F, which is no pose, holds for it."""
        degenerate = self.refusal is not None and self.refusal.status == 'degenerate'
        return degenerate and isinstance(self.part.problem, Fundamental) and 'planar' in self.found.details


def conclusions(given: Task, task: Task, labelling: Labelling) -> list[Estimate]:
    """The largest first. `task` is `given` without its repeats. What chance explains is left out."""
    judged = sorted(
        _judged(task, labelling, distinct_places(given)), key=lambda each: -each.found.inliers.sum()
    )
    estimates: list[Estimate] = []
    for each in judged:
        found, refusal = each.found, each.refusal
        if each.is_flat_body and len(judged) > 1:
            reason = f'{found.reason}; they lie in a plane, so the epipole is free'
            found, refusal = replace(found, reason=reason), None
        # A fragment is too small to show a wrong calibration.
        if not refusal and any(larger.status == 'wrong_model' for larger in estimates):
            refusal = Refusal('wrong_model', f'{found.reason}, but a larger group needs another model')
        estimates.append(
            replace(found, **refusal._asdict()) if refusal else answered(found, each.part, each.consensus)
        )
    return estimates


def _judged(task: Task, labelling: Labelling, places: np.ndarray) -> Iterator[_Judged]:
    members = labelling.members()
    outliers = ~members.any(axis=0)
    for structure, own in zip(labelling.structures, members, strict=True):
        if np.count_nonzero(own) < task.fewest or _is_halo(structure, own, labelling.structures):
            continue
        part, residuals = task.subset(own | outliers), np.where(own, np.sqrt(structure.squares), np.inf)
        consensus = part.consensus(structure.model, estimate_bound(part, residuals[own | outliers]))
        refusal, details = judge_among_others(task, part, consensus)
        if refusal and refusal.status == 'no_consensus':
            continue
        # The tail beyond the judged bound belongs too, where its neighbours do.
        bound = float(np.clip(residuals[own].max(), consensus.noise_bound, task.noise_range[1]))
        inliers = (residuals <= bound)[places]
        found = Estimate(
            status='ok',
            reason=f'{np.count_nonzero(inliers)} of {len(inliers)} measurements agree',
            inliers=inliers,
            noise_bound=bound / task.unit,
            details=details | {'solved_by': 'expectation_maximisation'},
        )
        yield _Judged(found, refusal, part, consensus)


def _is_halo(structure: Structure, own: np.ndarray, structures: list[Structure]) -> bool:
    """Whether a tighter structure's model fits these rows about as well. They are then its near misses."""
    tighter = (each for each in structures if each.variance < structure.variance)
    return any(median(each.squares[own]) <= 2 * median(structure.squares[own]) for each in tighter)
