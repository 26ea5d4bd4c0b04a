"""How often a wrong match agrees with a model, counted on matches made wrong on purpose."""

from functools import cached_property
from typing import ClassVar

import numpy as np

from robust_perception.compiled import kernel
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
        near = np.count_nonzero(residuals <= reach) * (bound / reach) ** self.residual_dims
        return float(max(near, np.count_nonzero(residuals <= bound) - 1) / len(residuals))

    @cached_property
    def _mismatched(self) -> RowProblem:
        return self.with_rows(_joined(self.rows, self.split, _picks(self.size)))


def _picks(size: int) -> np.ndarray:
    """Every pair of few rows. One a row of many, or the error of their count would pass for a consensus."""
    if 0 < (pairs := size * (size - 1)) <= _PAIRS:
        places = np.arange(pairs) + 0.5
        return np.column_stack([places / pairs, places % (size - 1) / (size - 1)])
    return _PICKS if size <= _PAIRS else np.random.default_rng(0).random((size, 2))


@kernel
def _joined(rows: np.ndarray, split: int, picks: np.ndarray) -> np.ndarray:
    """For each two numbers from 0 to 1, the first half of one row and the second half of another."""
    joined = np.empty((len(picks), rows.shape[1]))
    for i in range(len(picks)):
        first, second = int(picks[i, 0] * len(rows)), int(picks[i, 1] * (len(rows) - 1))
        second += second >= first and len(rows) > 1
        for column in range(rows.shape[1]):
            joined[i, column] = rows[first if column < split else second, column]
    return joined
