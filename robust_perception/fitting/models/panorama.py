"""A camera that only turns. It lies within a homography, and must turn enough to show its focal length."""

from collections.abc import Iterator

import numpy as np

from robust_perception.estimate import Refusal, Verdict
from robust_perception.estimators.significance import SIGNIFICANT
from robust_perception.estimators.task import Consensus, Task
from robust_perception.fitting.alternatives import best_fit, fits_better, with_problem, with_tighter_bounds
from robust_perception.fitting.models.images import ImageTraits
from robust_perception.fitting.models.lens import through_lens
from robust_perception.fitting.models.planes import (
    DOMINANT,
    Plane,
    least_parallax,
    parallax_models,
    parallax_significance,
)
from robust_perception.fitting.uncertainty import published_covariance, steady_covariance
from robust_perception.problems.fundamental import Fundamental
from robust_perception.problems.homography import Homography
from robust_perception.problems.panorama import Panorama, rotation_and_focal_length

# Focusing changes a focal length by less than this share.
_MOST_ZOOM = 0.02
_MOVED = "the matches show parallax, so the camera moved: 'essential' or 'fundamental' fits far better"
_FREE = 'they leave the focal length free: it takes a pan or a tilt, and a view wide enough to bend'
_ZOOMED = (
    "'homography' fits far better: the lens zoomed, the camera moved before a flat scene, "
    'or the principal point is wrong'
)


class PanoramaTraits(ImageTraits):
    def special_case(self, task: Task, consensus: Consensus) -> Verdict:
        """A real lens fits a homography better than a pinhole does, so the pixels are corrected first."""
        if (verdict := super().special_case(task, consensus)).refusal:
            return verdict
        assert isinstance(task.problem, Panorama)
        homography = task.problem.homography(consensus.model)
        task, consensus, distortion, zoom = through_lens(task, consensus)
        assert isinstance(task.problem, Panorama)
        if _has_parallax(task, task.problem, consensus):
            return Verdict(Refusal('wrong_model', _MOVED), {})
        if abs(zoom - 1) > _MOST_ZOOM or _is_other_homography(task, task.problem, consensus):
            return Verdict(Refusal('wrong_model', _ZOOMED), {})
        sigma = _focal_sigma(published_covariance(task, consensus))
        return Verdict(
            None, {'focal_length_sigma': sigma, 'distortion': distortion, 'homography': homography}
        )

    def deviations(self, task: Task, consensus: Consensus) -> Iterator[tuple[float, str]]:
        task, consensus = self.corrected(task, consensus)
        length = rotation_and_focal_length(consensus.model)[1]
        yield _focal_sigma(steady_covariance(task, consensus)) / length, _FREE

    def corrected(self, task: Task, consensus: Consensus) -> tuple[Task, Consensus]:
        return through_lens(task, consensus)[:2]


def _focal_sigma(covariance: np.ndarray) -> float:
    return float(np.sqrt(abs(covariance[3, 3])))


def _is_other_homography(task: Task, problem: Panorama, consensus: Consensus) -> bool:
    general = with_tighter_bounds(task, consensus, Homography(problem.rows))
    found = best_fit(general, consensus, problem.homography(consensus.model)[None])
    return found is not None and fits_better(general, found, task, consensus)


def _has_parallax(task: Task, problem: Panorama, consensus: Consensus) -> bool:
    """Whether more matches than a passer-by has leave the rotation along lines that meet in an epipole."""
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
    return off >= DOMINANT * on and parallax_significance(general, found, plane) >= SIGNIFICANT
