"""A scan pose's covariance. Lengths are in voxels."""

import numpy as np

from robust_perception.geometry.poses import transform
from robust_perception.scans.evidence import TOUCHING
from robust_perception.scans.firmness import plane_jacobians
from robust_perception.scans.kd_tree import nearest
from robust_perception.scans.surface import Surface

_SAMPLE = 3000
_BLOCKS = 40


def pose_covariance(source: Surface, target: Surface, pose: np.ndarray) -> np.ndarray:
    """A jackknife over patches of the scene, because neighbouring points share their errors.

    Counting the points as independent would claim many times the real precision.
    """
    rows = source.sample(_SAMPLE)
    moved = transform(pose, source.points[rows])
    partners = nearest(target.tree, moved, TOUCHING)
    rows, moved, partners = (each[partners >= 0] for each in (rows, moved, partners))
    normals = target.normals[partners]
    errors = np.sum(normals * (moved - target.points[partners]), axis=1)
    facing = np.sum(normals * (source.normals[rows] @ pose[:3, :3].T), axis=1)
    weights = (
        source.reliability[rows] * target.reliability[partners] * facing**2 / (1 + (4 * errors) ** 2) ** 2
    )
    jacobians = plane_jacobians(moved - pose[:3, 3], normals)

    patches = np.array_split(np.arange(len(rows)), _BLOCKS)  # The rows are in spatial order.
    hessians = np.array([(jacobians[p].T * weights[p]) @ jacobians[p] for p in patches])
    gradients = np.array([jacobians[p].T @ (weights[p] * errors[p]) for p in patches])
    hessian = hessians.sum(axis=0) + 1e-6 * np.eye(6)
    shifts = np.linalg.solve(hessian - hessians, (gradients.sum(axis=0) - gradients)[..., None])[..., 0]
    # Even identical clouds place a point no better than a hundredth of a voxel.
    variance = np.sum(weights * errors**2) / (weights.sum() + 1e-9) + 1e-4
    return shifts.T @ shifts + variance * np.linalg.inv(hessian)
