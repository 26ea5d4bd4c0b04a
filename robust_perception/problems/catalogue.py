"""The models by name."""

from typing import Any

import numpy as np

from robust_perception.problems.cameras import camera_pair
from robust_perception.problems.essential import Essential
from robust_perception.problems.fundamental import Fundamental
from robust_perception.problems.homography import Homography
from robust_perception.problems.levelled import Levelled
from robust_perception.problems.rigid import Rigid
from robust_perception.problems.rows import RowProblem

MODELS: dict[str, type[RowProblem]] = {
    'rigid': Rigid,
    'levelled': Levelled,
    'homography': Homography,
    'fundamental': Fundamental,
    'essential': Essential,
}


def make_problem(model: str, rows: np.ndarray, intrinsics: Any, estimate_scale: bool) -> RowProblem:
    """Options that a model has no use for are ignored, so that one set of them serves every model."""
    if model == 'essential':
        return Essential(rows, camera_pair(intrinsics))
    return MODELS[model](rows)
