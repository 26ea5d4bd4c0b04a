"""Whether the camera only turned, and turned enough to show its focal length."""

import numpy as np

from robust_perception.estimate import Refusal, Verdict
from robust_perception.estimators.significance import SIGNIFICANT
from robust_perception.estimators.task import Consensus, Task
from robust_perception.fitting.general_model import best_fit, fits_better, with_problem, with_tighter_bounds
from robust_perception.fitting.lens import through_lens
from robust_perception.fitting.planes import Plane, least_parallax, parallax_models, parallax_significance
from robust_perception.fitting.uncertainty import covariance_of, without_chance_inliers
from robust_perception.problems.fundamental import Fundamental
from robust_perception.problems.homography import Homography
from robust_perception.problems.panorama import Panorama, rotation_and_focal_length

# Focusing changes a focal length by less than this share.
_MOST_ZOOM = 0.02
# The largest standard deviation of a focal length, as a share of it.
_LOOSEST = 0.1
# The camera moved if the matches with parallax number this share of those without. Fewer may be a passer-by.
_PARALLAX_SHARE = 0.5


def judge_panorama(task: Task, consensus: Consensus) -> Verdict:
    """A refusal's reason is a clause."""
    assert isinstance(task.problem, Panorama)
    homography = task.problem.homography(consensus.model)
    task, consensus, distortion, zoom = through_lens(task, consensus)
    problem = task.problem
    assert isinstance(problem, Panorama)
    if _has_parallax(task, problem, consensus):
        clause = (
            "the matches show parallax, so the camera moved: 'essential' or 'fundamental' fits far better"
        )
        return Verdict(Refusal('wrong_model', clause), {})
    if _is_other_homography(task, problem, consensus) or abs(zoom - 1) > _MOST_ZOOM:
        clause = (
            "'homography' fits far better: the lens zoomed, the camera moved before a flat scene, "
            'or the principal point is wrong'
        )
        return Verdict(Refusal('wrong_model', clause), {})

    length = rotation_and_focal_length(consensus.model)[1]
    fewer = consensus._replace(inliers=without_chance_inliers(task, problem, consensus))
    sigma = _focal_sigma(task, consensus)
    if not (sigma <= _LOOSEST * length and _focal_sigma(task, fewer) <= 2 * _LOOSEST * length):
        clause = 'they leave the focal length free: it takes a pan or a tilt, and a view wide enough to bend'
        return Verdict(Refusal('degenerate', clause), {'homography': homography})
    return Verdict(None, {'focal_length_sigma': sigma, 'distortion': distortion, 'homography': homography})


def _focal_sigma(task: Task, consensus: Consensus) -> float:
    if np.count_nonzero(consensus.inliers) < task.fewest:
        return np.inf
    covariance = covariance_of(task, consensus)
    assert covariance is not None
    return float(np.sqrt(abs(covariance[3, 3])))


def _is_other_homography(task: Task, problem: Panorama, consensus: Consensus) -> bool:
    general = with_tighter_bounds(task, consensus, Homography(problem.rows))
    found = best_fit(general, consensus, problem.homography(consensus.model)[None])
    return found is not None and fits_better(general, found, task, consensus)


def _has_parallax(task: Task, problem: Panorama, consensus: Consensus) -> bool:
    """Whether many matches leave the rotation along lines that meet in an epipole."""
    epipolar = Fundamental(problem.rows)
    general = with_tighter_bounds(task, consensus, epipolar)
    # Either image may magnify the other's noise, but not both.
    backward = with_problem(task, Panorama(problem.rows[:, [2, 3, 0, 1]], problem.principal_points[::-1]))
    parallax = np.minimum(task.residuals(consensus.model), backward.residuals(consensus.model.T))
    plane = Plane(problem.homography(consensus.model), parallax, consensus.noise_bound)
    found = best_fit(general, consensus, parallax_models(epipolar, plane, task.seed))
    if found is None:
        return False
    length = rotation_and_focal_length(consensus.model)[1]
    plane = plane._replace(bound=least_parallax(found.noise_bound, length))
    on, off = (int(np.count_nonzero(each)) for each in (plane.members, found.inliers & ~plane.members))
    return off >= _PARALLAX_SHARE * on and parallax_significance(general, found, plane) >= SIGNIFICANT
