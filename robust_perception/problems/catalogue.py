"""The models by name."""

from typing import Any

import numpy as np

from robust_perception.problems.absolute_pose import AbsolutePose
from robust_perception.problems.cameras import camera_pair, principal_point_pair, single_camera
from robust_perception.problems.essential import Essential
from robust_perception.problems.fundamental import Fundamental
from robust_perception.problems.homography import Homography
from robust_perception.problems.linear import Linear
from robust_perception.problems.mesh import Mesh
from robust_perception.problems.panorama import Panorama
from robust_perception.problems.planar_motion import PlanarMotion
from robust_perception.problems.point_matches import Levelled, Rigid
from robust_perception.problems.relative_pose import RelativePose
from robust_perception.problems.rows import RowProblem
from robust_perception.problems.shape import Shape
from robust_perception.problems.similarity import SimilarityTransform
from robust_perception.problems.triangulation import Triangulation

MODELS: dict[str, type[RowProblem]] = {
    'rigid': Rigid,
    'levelled': Levelled,
    'mesh': Mesh,
    'shape': Shape,
    'absolute_pose': AbsolutePose,
    'homography': Homography,
    'fundamental': Fundamental,
    'essential': Essential,
    'planar_motion': PlanarMotion,
    'panorama': Panorama,
    'triangulation': Triangulation,
    'linear': Linear,
}
CALIBRATED = tuple(name for name, kind in MODELS.items() if issubclass(kind, RelativePose))
"""The models that need intrinsics, and give a pose whose translation has no metric scale."""
NEEDING_INTRINSICS = (*CALIBRATED, 'absolute_pose')


def make_problem(
    model: str,
    rows: np.ndarray,
    intrinsics: Any,
    estimate_scale: bool,
    principal_point: Any = None,
    ups: np.ndarray | None = None,
) -> RowProblem:
    """Options that a model has no use for are ignored, so that one set of them serves every model."""
    kind = MODELS[model]
    if issubclass(kind, RelativePose):
        return kind(rows, camera_pair(intrinsics, model))
    if kind is AbsolutePose:
        return AbsolutePose(rows, single_camera(intrinsics, model), ups)
    if kind is Panorama:
        return Panorama(rows, principal_point_pair(principal_point, intrinsics))
    return SimilarityTransform(rows) if model == 'rigid' and estimate_scale else kind(rows)
