"""The models by name."""

from typing import Any

import numpy as np

from robust_perception.problems.cameras import camera_pair
from robust_perception.problems.essential import Essential
from robust_perception.problems.fundamental import Fundamental
from robust_perception.problems.homography import Homography
from robust_perception.problems.levelled import Levelled
from robust_perception.problems.linear import Linear
from robust_perception.problems.mesh import Mesh
from robust_perception.problems.rigid import Rigid
from robust_perception.problems.rows import RowProblem
from robust_perception.problems.shape import Shape
from robust_perception.problems.similarity import Similarity
from robust_perception.problems.triangulation import Triangulation

MODELS: dict[str, type[RowProblem]] = {
    'rigid': Rigid,
    'levelled': Levelled,
    'mesh': Mesh,
    'shape': Shape,
    'homography': Homography,
    'fundamental': Fundamental,
    'essential': Essential,
    'triangulation': Triangulation,
    'linear': Linear,
}


def make_problem(model: str, rows: np.ndarray, intrinsics: Any, estimate_scale: bool) -> RowProblem:
    """Options that a model has no use for are ignored, so that one set of them serves every model."""
    if model == 'essential':
        return Essential(rows, camera_pair(intrinsics))
    return Similarity(rows) if model == 'rigid' and estimate_scale else MODELS[model](rows)
