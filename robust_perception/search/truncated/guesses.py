"""Models from minimal samples. With a good one in hand, a proof takes a tenth of the work or less."""

import numpy as np

from robust_perception.estimators.ransac import samples_needed
from robust_perception.estimators.sampling import Sampler
from robust_perception.estimators.task import Task

# In residuals: one batch, the head start over the search, and what costs as much as bounding one row.
_BATCH, _HEAD_START, _AS_COSTLY = 1e6, 6e6, 6
_LARGEST_BATCH = 2048


class Guesses:
    def __init__(self, task: Task) -> None:
        self._sampler, self._size, self._drawn = Sampler(task), task.problem.size, 0
        self._least = self._sampler.least_significant()

    def due(self, agreeing: float, work: int) -> bool:
        """They get as much time as the search, until they would have found a larger significant consensus."""
        count = min(self._size, max(agreeing, self._least))
        needed = samples_needed(count, self._size, self._sampler.sample_size)
        return self._drawn < needed and self._drawn * self._size <= _HEAD_START + _AS_COSTLY * work

    def draw(self) -> np.ndarray | None:
        """The best model of one more batch."""
        count = int(min(max(128, self._drawn), _LARGEST_BATCH, _BATCH // self._size + 1))
        self._drawn += count
        models = self._sampler.hypotheses(self._sampler.uniform(count))
        return self._sampler.leader(models)[0] if len(models) else None
