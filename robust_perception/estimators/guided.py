"""Sampling that the matcher's scores guide."""

import numpy as np

from robust_perception.estimators.noise import settle
from robust_perception.estimators.ransac import MOST_ROWS, improved, samples_needed
from robust_perception.estimators.sampling import Sampler
from robust_perception.estimators.significance import SIGNIFICANT, significance
from robust_perception.estimators.task import Consensus, Task
from robust_perception.problems.rows import RowProblem

# The samples from each pool in the first round, and in the last.
_FIRST_BATCH, _LAST_BATCH, _LAST_OWN_BATCH = 32, 1024, 64
# The smallest pool holds so many samples' worth of rows.
_SMALLEST_POOL = 4


def ranked(task: Task) -> np.ndarray:
    """The usable rows, the best scored first. Empty if the scores tell none apart."""
    usable = np.flatnonzero(task.weights)
    if task.scores is None or not len(usable) or task.scores[usable].min() == task.scores[usable].max():
        return usable[:0]
    # Rows come sorted by a coordinate, so ties in their own order would all lie in one corner.
    usable = np.random.default_rng(task.seed).permutation(usable)
    return usable[np.argsort(-task.scores[usable], kind='stable')]


def guided(task: Task) -> Consensus | None:
    """After Chum and Matas's PROSAC: samples come from pools of the best scored rows, of doubling size.

    All rows judge them. The search ends once some pool would have given any consensus as large there as its
    best. It gives None if that takes long, and the plain search then runs as it would without scores.
    Departure: the worst scored rows get their pools too, or a false structure could win by its scores alone.
    """
    if not len(order := ranked(task)):
        return None
    judging = task.downsampled(MOST_ROWS)
    drawing, sampler = Sampler(task), Sampler(judging)
    size = drawing.sample_size
    counts = [len(order) >> halvings for halvings in range(1, len(order).bit_length())]
    pools = [
        end[:count] for count in counts if count >= _SMALLEST_POOL * size for end in (order, order[::-1])
    ]
    last = _LAST_BATCH if isinstance(task.problem, RowProblem) else _LAST_OWN_BATCH
    best, best_rating, drawn, batch = None, -np.inf, 0, _FIRST_BATCH
    while pools and batch <= last and not task.deadline.passed:
        models = drawing.hypotheses(np.vstack([drawing.among(pool, batch) for pool in pools]))
        drawn, batch = drawn + batch, 2 * batch
        if len(models):
            model = improved(judging, sampler, sampler.leader(models)[0]).model
            if (rating := sampler.rate(judging.residuals(model))[0]) > best_rating:
                best, best_rating = model, rating
        if best is None or best_rating < 0:
            continue
        found = settle(task, best)
        needed = min(samples_needed(found.inliers[pool].sum(), len(pool), size) for pool in pools)
        if needed <= drawn and significance(task, found) >= SIGNIFICANT:
            return found
    return None
