"""`auto` for the models whose matches cannot be pruned pair by pair."""

from dataclasses import replace
from functools import partial

import numpy as np

from robust_perception.estimators.gnc import gnc_tls
from robust_perception.estimators.gnc_mint import gnc_mint
from robust_perception.estimators.noise import settle
from robust_perception.estimators.ransac import improved, ransac
from robust_perception.estimators.sampling import Sampler
from robust_perception.estimators.significance import SIGNIFICANT, chance_of, likeliest, significance
from robust_perception.estimators.task import Consensus, Task
from robust_perception.fitting.general_motion import GENEROUS, steadied
from robust_perception.fitting.planes import dominant_plane, parallax_models, plane_poses
from robust_perception.fitting.repeats import without_near_repeats
from robust_perception.problems.descent import Descending
from robust_perception.problems.epipolar import Epipolar
from robust_perception.problems.image_matches import ImageMatches
from robust_perception.problems.linear import Linear
from robust_perception.problems.planar_motion import PlanarMotion
from robust_perception.problems.protocol import Problem
from robust_perception.problems.relative_pose import RelativePose
from robust_perception.problems.rows import RowProblem

# A core inside a consensus is at least this many times as tight, and is sought with this many samples.
_TIGHTER, _CORE_SAMPLES = 4.0, 1000
_PLAUSIBLE_PIXELS, _PLAUSIBLE_SHARE = 5.0, 0.1
_LARGEST_SAMPLE = 7
_WEAK, _RETRIES = 5 * SIGNIFICANT, 3
_MOST_GENEROUS = 10.0
# GNC's bound as a share of the scale, the samples beside it, and the share of the rows that it must gather.
_GNC_SHARE, _FEW_SAMPLES, _LARGE_SHARE = 0.05, 128, 1 / 6


def sampled(task: Task) -> Consensus:
    low, high = task.noise_range
    if not isinstance(task.problem, PlanarMotion):
        return _sampled(task)
    # Within a generous bound, some wrong motion gathers more matches than the true one.
    found = _sampled(replace(task, noise_range=(high / _MOST_GENEROUS if low == high else low, high)))
    if low == high:
        generous = found.noise_bound <= GENEROUS * high
        found = task.consensus(found.model, high) if generous else settle(task, found.model)
    return steadied(task, found)


def _sampled(task: Task) -> Consensus:
    problem, found = task.problem, _large_consensus(task) or _strengthened(task, ransac(task, local=True))
    if _gnc_may_help(task, found) and not task.deadline.passed:
        found = max(found, gnc_mint(task), key=partial(significance, task))
    if isinstance(problem, RowProblem) and (core := _core(task, found)):
        found, task = core, replace(task, noise_range=(task.noise_range[0], found.noise_bound / _TIGHTER))
    return _off_the_plane(task, found) if isinstance(problem, Epipolar) else found


def _strengthened(task: Task, found: Consensus) -> Consensus:
    """Among few rows, one more or less decides the verdict. Samples from near a weak consensus find it."""
    if not isinstance(task.problem, RowProblem) or not 0 < significance(task, found) < _WEAK:
        return found
    if not (near := task.near(found)).overdetermined or task.deadline.passed:
        return found
    sampler, within = Sampler(task), Sampler(near)
    batches = (within.hypotheses(within.uniform(_FEW_SAMPLES)) for _ in range(_RETRIES))
    starts = (improved(task, sampler, sampler.leader(models)[0]) for models in batches if len(models))
    return likeliest(task, [found, *(settle(task, each.model) for each in starts)])


def _gnc_may_help(task: Task, found: Consensus) -> bool:
    """GNC needs no sample to be clean, so it also serves models with many parameters."""
    problem = task.problem
    if not isinstance(problem, RowProblem) or problem.sample_size > _LARGEST_SAMPLE or task.known.any():
        return True
    if significance(task, found) >= SIGNIFICANT:
        return False
    # On image matches GNC breaks down long before sampling does, and can only improve on a near thing.
    images = isinstance(problem, ImageMatches)
    return not images or found.inliers.mean() > chance_of(problem, found) + _LARGE_SHARE


def _large_consensus(task: Task) -> Consensus | None:
    """With a global solver, GNC finds what would take thousands of samples.

    The verdict's search for rivals stands in for those samples, and is sure enough only of a large one.
    """
    problem = task.problem
    if not isinstance(problem, RowProblem) or isinstance(problem, Descending):
        return None
    bound = float(np.clip(_GNC_SHARE * problem.scale, *task.noise_range))
    starts = [settle(task, gnc_tls(task, bound).model), ransac(task, most_samples=_FEW_SAMPLES)]
    found = likeliest(task, starts)
    # Either may stop a few degrees short, held by wrong matches that it took in on the way.
    if (near := task.near(found)).overdetermined:
        found = likeliest(task, [found, settle(task, gnc_tls(near, min(bound, found.noise_bound)).model)])
    large = np.count_nonzero(found.inliers) >= _LARGE_SHARE * problem.size
    tight = found.noise_bound <= max(task.noise_range[0], _plausible_noise(problem))
    return found if large and tight and significance(task, found) >= SIGNIFICANT else None


def _core(task: Task, found: Consensus) -> Consensus | None:
    """Wrong matches that stay near the truth, as a tracker's do, pass for noise and hide the true ones."""
    low, high = task.noise_range[0], found.noise_bound / _TIGHTER
    plain = found.noise_bound <= _plausible_noise(task.problem)
    if plain or high <= low or np.count_nonzero(found.inliers) < 2 * task.fewest or task.deadline.passed:
        return None
    narrow = replace(task, noise_range=(low, high))
    within = narrow.subset(found.inliers)
    within.problem.scale = max(high, float(np.sqrt(np.mean(within.residuals(found.model) ** 2))))
    core = ransac(within, most_samples=_CORE_SAMPLES)
    if core.noise_bound < high and significance(within, core) >= SIGNIFICANT:
        return task.consensus(core.model, core.noise_bound)
    return None


def _plausible_noise(problem: Problem) -> float:
    """A bound up to this is taken for the noise. The scale of a regression says nothing about that."""
    if isinstance(problem, ImageMatches):
        return _PLAUSIBLE_PIXELS
    return 0.0 if isinstance(problem, Linear) else _PLAUSIBLE_SHARE * problem.scale


def _off_the_plane(task: Task, found: Consensus) -> Consensus:
    """Samples from a dominant plane fit all of it with a wrong model, and end the search too soon."""
    # As the verdict will look for it, which then need not look again.
    independent = without_near_repeats(task, found)
    if (plane := dominant_plane(independent, independent.consensus(found.model, found.noise_bound))) is None:
        return found
    problem = independent.problem
    assert isinstance(problem, Epipolar)
    sampler = Sampler(task)
    if isinstance(problem, RelativePose):
        starts = plane_poses(problem, plane)
    else:
        models = parallax_models(problem, plane, task.seed)
        starts = [sampler.leader(models)[0]] if len(models) else []
    tried = [found.model, *(improved(task, sampler, start).model for start in starts)]
    best = max(tried, key=lambda model: sampler.rate(task.residuals(model))[0])
    return found if best is found.model else settle(task, best)
