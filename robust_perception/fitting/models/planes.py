"""Two views of a plane, or from one place: a homography explains them and leaves the epipole free."""

from typing import NamedTuple

import numpy as np
from scipy.special import bdtrc

from robust_perception.compiled import kernel
from robust_perception.estimators.ransac import improved
from robust_perception.estimators.sampling import Sampler
from robust_perception.estimators.task import Consensus, Task, remembered
from robust_perception.geometry.poses import cross_matrix, make_pose, nearest_rotation
from robust_perception.problems.algebra import applied, cross, entries_of
from robust_perception.problems.homography import Homography
from robust_perception.problems.image_matches import ImageMatches
from robust_perception.problems.relative_pose import RelativePose
from robust_perception.problems.rows import RowProblem

# The same noise gives a transfer error this many times the distance from an epipolar constraint.
_TRANSFER_PER_SAMPSON = 1.6
# Errors of a real lens and its calibration look like parallax. Up to this angle, and this many noise
# bounds, it is not believed.
_CALIBRATION_DEGREES, _MOST_BOUNDS = 0.4, 10.0
# A plane matters if it holds this share of the inliers. So many samples miss it once in 4,000 runs.
DOMINANT, _SAMPLES = 0.5, 128
_EPIPOLES = 500


class Plane(NamedTuple):
    homography: np.ndarray
    parallax: np.ndarray
    """Each match's distance from the homography."""
    bound: float

    @property
    def members(self) -> np.ndarray:
        return self.parallax <= self.bound


def least_parallax(noise_bound: float, focal_length: float) -> float:
    """The transfer error that noise and calibration explain. The bound is on Sampson's distance."""
    systematic = min(np.radians(_CALIBRATION_DEGREES) * focal_length, _MOST_BOUNDS * noise_bound)
    return float(max(_TRANSFER_PER_SAMPSON * noise_bound, systematic))


@remembered
def dominant_plane(task: Task, consensus: Consensus) -> Plane | None:
    assert isinstance(task.problem, ImageMatches)
    focal_length = task.problem.focal_length if isinstance(task.problem, RelativePose) else 0.0
    count, bound = np.count_nonzero(consensus.inliers), least_parallax(consensus.noise_bound, focal_length)
    if count < task.fewest:
        return None
    flat = task.changed(problem=_as_homography(task.problem), known=np.zeros_like(task.known))
    flat = flat.with_bound(bound).within(consensus.inliers)
    sampler = Sampler(flat)
    if not len(models := sampler.hypotheses(sampler.uniform(_SAMPLES))):
        return None
    found = improved(flat, sampler, sampler.leader(models)[0])
    if np.count_nonzero(found.inliers) < DOMINANT * count:
        return None
    homography = flat.refine(found.model, found.inliers)
    return Plane(homography, flat.changed(weights=task.weights).residuals(homography), bound)


def _as_homography(problem: ImageMatches) -> RowProblem:
    return Homography(problem.rows).normalised_like(problem)


def parallax_models(problem: ImageMatches, plane: Plane, seed: int) -> np.ndarray:
    """Fundamental matrices from the plane and two matches off it, whose parallax points at the epipole."""
    off = problem.rows[np.isfinite(plane.parallax) & (plane.parallax > 2 * plane.bound)]
    if len(off) < 2:
        return np.empty((0, 3, 3))
    pairs = np.random.default_rng(seed).integers(0, len(off), (2, min(_EPIPOLES, len(off) ** 2)))
    return _through_epipoles(plane.homography, off, pairs)


@kernel
def _through_epipoles(homography: np.ndarray, rows: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    """[e]x H, where e is the point at which the lines of parallax of two rows meet."""
    models, count, h = np.empty((pairs.shape[1], 3, 3)), 0, entries_of(homography)
    for s in range(pairs.shape[1]):
        i, j = pairs[0, s], pairs[1, s]
        first = cross(applied(h, rows[i, 0], rows[i, 1]), (rows[i, 2], rows[i, 3], 1.0))
        second = cross(applied(h, rows[j, 0], rows[j, 1]), (rows[j, 2], rows[j, 3], 1.0))
        for b in range(3):
            column = cross(cross(first, second), (h[b], h[3 + b], h[6 + b]))
            models[count, 0, b], models[count, 1, b], models[count, 2, b] = column
        count += i != j
    return models[:count]


def parallax_significance(task: Task, consensus: Consensus, plane: Plane) -> float:
    """The negative log NFA of as many matches off the plane pointing at some epipole."""
    off = np.flatnonzero(np.isfinite(plane.parallax) & ~plane.members)
    if len(off) < 3:
        return 0.0
    # From the largest parallax down: the smaller it is, the more directions fall within the bound.
    off = off[np.argsort(-plane.parallax[off])]
    bounds = consensus.noise_bound * np.array([[1], [0.5], [0.25]])
    counts = np.arange(1, len(off) + 1)
    chances = np.cumsum(np.arcsin(2**0.5 * bounds / plane.parallax[off]), axis=1) * 2 / np.pi / counts
    agreeing = np.cumsum(task.residuals(consensus.model)[off] <= bounds, axis=1)
    # Any two of them fix an epipole.
    tails = bdtrc(np.maximum(agreeing - 3, -1), np.maximum(counts - 2, 0), chances)
    return float(-np.log(max(tails.min(), 1e-300)) - np.log(len(off) * (len(off) - 1) / 2))


@remembered
def plane_poses(task: Task, consensus: Consensus) -> list[np.ndarray]:
    """The two that show the dominant plane alike, from the directions whose lengths its homography keeps."""
    problem, plane = task.problem, dominant_plane(task, consensus)
    assert isinstance(problem, RelativePose)
    if plane is None:
        return []
    matrix = problem.normalisers[1] @ plane.homography @ problem.cameras[0]
    _, values, (most, middle, least) = np.linalg.svd(matrix)
    first, second = problem.rays.compress(plane.members, axis=1).reshape(2, 3, -1)
    matrix = matrix / np.copysign(values[1], np.vdot(second, matrix @ first))
    above, below = (values[0] / values[1]) ** 2 - 1, 1 - (values[2] / values[1]) ** 2
    if above + below < 1e-12:
        return []
    poses = []
    for sign in (1, -1):
        kept = (np.sqrt(below) * most + sign * np.sqrt(above) * least) / np.sqrt(above + below)
        rotation = nearest_rotation(matrix @ (np.outer(middle, middle) + np.outer(kept, kept)))
        shift = (matrix - rotation) @ (cross_matrix(middle) @ kept)
        poses.append(problem.facing(make_pose(rotation, shift / np.linalg.norm(shift)), plane.members * 1.0))
    return poses


def plane_at_infinity(task: Task, consensus: Consensus, plane: Plane) -> tuple[np.ndarray, Plane]:
    """The rotation that best explains the plane's matches, and the parallax that it leaves."""
    problem = task.problem
    assert isinstance(problem, RelativePose)
    flat, members = task.changed(problem=_as_homography(problem)), plane.members & consensus.inliers
    rotation = nearest_rotation((problem.rays[3:] * (task.weights * members)) @ problem.rays[:3].T)
    homography = problem.cameras[1] @ rotation @ problem.normalisers[0]
    return rotation, Plane(homography, flat.residuals(homography), plane.bound)
