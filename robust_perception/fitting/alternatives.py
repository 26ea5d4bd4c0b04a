"""Another model of the same rows, to hold against a consensus.

A slice of a mirrored scene, or of matches that need a more general model, fits and beats chance easily.
"""

from dataclasses import replace

import numpy as np

from robust_perception.deadline import Deadline
from robust_perception.estimators.noise import settle
from robust_perception.estimators.ransac import improved
from robust_perception.estimators.sampling import Sampler
from robust_perception.estimators.significance import SIGNIFICANT, significance
from robust_perception.estimators.task import Consensus, Task
from robust_perception.problems.rows import RowProblem

_SAMPLES, _MOST_NEIGHBOURED = 128, 1000
# The chance of agreement is counted, so the significance of one consensus wavers by a few percent.
_BETTER = 1.1


def with_problem(task: Task, problem: RowProblem) -> Task:
    """Another model of the same rows."""
    return replace(task, problem=problem)


def with_tighter_bounds(task: Task, consensus: Consensus, problem: RowProblem | None = None) -> Task:
    """A wrong model inflates the bound, so any explanation may choose a tighter one, and take its time."""
    bounds = consensus.noise_bound / 100, consensus.noise_bound
    return replace(with_problem(task, problem) if problem else task, noise_range=bounds, deadline=Deadline())


def best_fit(general: Task, consensus: Consensus, starts: np.ndarray) -> Consensus | None:
    """The best from these models, from samples of the consensus, and from samples of all the matches."""
    if not general.overdetermined:
        return None
    sampler = Sampler(general)
    # Neighbours are far likelier to be true together, but among many matches they are dear to find.
    draw = sampler.local if general.problem.size <= _MOST_NEIGHBOURED else sampler.uniform
    batches = [starts, sampler.hypotheses(np.vstack([sampler.uniform(_SAMPLES), draw(_SAMPLES)]))]
    if np.count_nonzero(consensus.inliers) >= general.fewest:
        within = Sampler(general.within(consensus.inliers))
        batches.append(sampler.hypotheses(within.uniform(_SAMPLES)))
    found = [improved(general, sampler, sampler.leader(models)[0]).model for models in batches if len(models)]
    if not found:
        return None
    return settle(general, max(found, key=lambda model: sampler.rate(general.residuals(model))[0]))


def fits_better(general: Task, found: Consensus, task: Task, consensus: Consensus) -> bool:
    tighter = with_tighter_bounds(task, consensus)
    own = max(0.0, significance(task, consensus), significance(task, settle(tighter, consensus.model)))
    return significance(general, found) > _BETTER * own + SIGNIFICANT
