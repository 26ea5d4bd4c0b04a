"""How often a wrong match agrees with a model, counted on matches made wrong on purpose."""

from functools import cached_property
from typing import ClassVar

import numpy as np

from robust_perception.problems.rows import RowProblem

_PAIRS = 3000
# Agreement is counted within at least this share of the scale, where there is enough of it to count.
_LEAST_REACH = 0.05


class Mismatching(RowProblem):
    split: ClassVar[int]
    """The first column of a match's second half."""

    def chance(self, model: np.ndarray, bound: float) -> float:
        """Where the points cluster, or a model squeezes them, this is far above what the scale suggests."""
        residuals, reach = self._mismatched.residuals(model), max(bound, _LEAST_REACH * self.scale)
        near = np.count_nonzero(residuals <= reach) * (bound / reach) ** self.residual_dims
        return float(max(near, np.count_nonzero(residuals <= bound) - 1) / len(residuals))

    @cached_property
    def _mismatched(self) -> RowProblem:
        random = np.random.default_rng(0)
        first = random.integers(0, self.size, _PAIRS)
        second = (first + random.integers(1, max(2, self.size), _PAIRS)) % self.size
        joined = np.take(self.rows, first, axis=0)
        joined[:, self.split :] = np.take(self.rows, second, axis=0)[:, self.split :]
        return self.with_rows(joined)
