"""How often a wrong match agrees with a model, counted on matches made wrong on purpose."""

from functools import cached_property
from typing import ClassVar

import numpy as np

from robust_perception.compiled import kernel
from robust_perception.problems.chance_inliers import count_within
from robust_perception.problems.rows import RowProblem

_PAIRS = 3000
_PICKS = np.random.default_rng(0).random((_PAIRS, 2))
# Agreement is counted within at least this share of the scale, where there is enough of it to count.
_LEAST_REACH = 0.05


class Mismatching(RowProblem):
    split: ClassVar[int]
    """The first column of a match's second half."""

    def chance(self, model: np.ndarray, bound: float) -> float:
        """Where the points cluster, or a model squeezes them, this is far above what the scale suggests."""
        residuals, reach = self._mismatched.residuals(model), max(bound, _LEAST_REACH * self.scale)
        near = count_within(residuals, float(reach)) * (bound / reach) ** self.residual_dims
        return float(max(near, count_within(residuals, float(bound)) - 1) / len(residuals))

    @cached_property
    def _mismatched(self) -> RowProblem:
        # One a row of many, or the error of their count would pass for a consensus.
        picks = _PICKS if self.size <= _PAIRS else np.random.default_rng(0).random((self.size, 2))
        return self.with_rows(_joined(self.rows, self.split, picks))


@kernel
def _joined(rows: np.ndarray, split: int, picks: np.ndarray) -> np.ndarray:
    """The first half of one row and the second half of another, for each two numbers from 0 to 1.

    Few rows give every pair.
    """
    size, width = rows.shape
    every = 0 < size * (size - 1) <= len(picks)
    joined = np.empty((size * (size - 1) if every else len(picks), width))
    first, second = 0, -1
    for i in range(len(joined)):
        if every:
            first, second = (first, second + 1) if second < size - 2 else (first + 1, 0)
        else:
            first, second = int(picks[i, 0] * size), int(picks[i, 1] * (size - 1))
        # Unsigned, which spares the checks for a negative index.
        one, other = np.uint64(first), np.uint64(second + (second >= first and size > 1))
        for column in range(width):
            joined[i, column] = rows[one if column < split else other, column]
    return joined
