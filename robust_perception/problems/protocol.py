"""What the estimators need to know about a model."""

from typing import Protocol, runtime_checkable

import numpy as np


@runtime_checkable
class Problem(Protocol):
    """Measurements of one model, some of them wrong. docs/python.md lists the optional members."""

    size: int
    """The number of measurements."""

    parameter_count: int
    """The model's degrees of freedom."""

    residual_dims: int
    """The dimensions of one measurement's error, whose length is the residual."""

    scale: float
    """The typical residual of a wrong measurement."""

    def solve(self, weights: np.ndarray) -> np.ndarray | None:
        """The model that minimises the weighted sum of squared residuals, or None if the solve failed."""

    def residuals(self, model: np.ndarray) -> np.ndarray:
        """Each measurement's non-negative residual."""
