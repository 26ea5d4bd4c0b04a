"""Huang et al., Global Truncated Loss Minimization, Algorithm 1. docs/searches.md lists the departures."""

from functools import partial
from typing import NamedTuple

import numpy as np

from robust_perception.compiled import together
from robust_perception.search.truncated.boxes import BOUND, explore
from robust_perception.search.truncated.guesses import Guesses
from robust_perception.search.truncated.spaces import Space

TOLERANCE = 1e-3
"""The largest gap that counts as a proof, as a share of one outlier's cost."""

_BOXES_A_ROUND = 8
# Work counts rows bounded. Short first dives keep the order close to best first, and long ones save memory.
_FIRST_BUDGET, _LARGEST_BUDGET, _BUDGET_SHARE = 20_000, 500_000, 0.01
# Without a deadline, a search gives up after some minutes.
_PATIENCE = 1e10
_MOST_BOXES = 500_000


class Optimum(NamedTuple):
    model: np.ndarray
    gain: float
    ceiling: float
    """No model gains more."""

    @property
    def gap(self) -> float:
        return max(0.0, self.ceiling - self.gain)


def minimise(
    space: Space, guesses: Guesses | None = None, share: float = 0.0, most_work: float = np.inf
) -> Optimum:
    """To within the tolerance, or this share of the gain. The `guesses` only save time."""
    task, queue, dims = space.task, space.roots(), len(space.half)
    first = space.model_at(queue[0, : dims + 1])
    best = Optimum(first, space.gain(first), float(space.weights.sum()))
    closed, work, most_work = 0.0, 0, min(most_work, np.inf if task.deadline.is_set else _PATIENCE)
    while True:
        while guesses and guesses.due(best.gain, work) and not (work and task.deadline.passed):
            if (guess := guesses.draw()) is not None:
                best = _better(best, space, guess)
        order = np.argsort(-queue[:, BOUND], kind='stable')
        batch, waiting = queue[order[:_BOXES_A_ROUND]], [queue[order[_BOXES_A_ROUND:]]]
        budget = int(np.clip(_BUDGET_SHARE * work, _FIRST_BUDGET, _LARGEST_BUDGET))
        # Half of the tolerance is left for the rounding between a kernel's gain and a model's.
        tolerance = max(TOLERANCE / 2, share * best.gain)
        dive = partial(explore, space.use, space.table)
        dives = together(*(partial(dive, box, best.gain, tolerance, budget) for box in batch))
        for boxes, _, _, given_up, cost in dives:
            closed, work = max(closed, given_up), work + cost
            waiting.append(boxes)
        _, leader, gain, _, _ = max(dives, key=lambda each: each[2])
        if gain > best.gain:
            best = _better(best, space, space.model_at(leader))
        queue = np.concatenate(waiting)
        hopeless = queue[:, BOUND] <= max(closed, best.gain + tolerance)
        closed, queue = queue[hopeless, BOUND].max(initial=closed), queue[~hopeless]
        best = best._replace(ceiling=float(queue[:, BOUND].max(initial=closed)))
        left = np.prod(queue[:, dims + 1 : BOUND] / space.half, axis=1).sum() / space.charts
        task.report(1 - left, f'loss {space.weights.sum() - best.gain:.1f}, gap {best.gap:.3g}')
        if not 0 < len(queue) <= _MOST_BOXES or work > most_work or task.deadline.passed:
            return best


def _better(best: Optimum, space: Space, model: np.ndarray) -> Optimum:
    model, gain = space.descend(model, best.gain)
    return best._replace(model=model, gain=gain) if gain > best.gain else best
