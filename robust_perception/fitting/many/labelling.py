"""The score of several structures at once, and the expectation-maximisation that raises it.

It is one model's negative log NFA, for a mixture: the log-likelihood ratio of structures plus outliers
against outliers alone, less each structure's price. A row's label is expected to be that of its neighbours.
"""

from collections.abc import Container
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from robust_perception.compiled import kernel
from robust_perception.estimators.significance import SIGNIFICANT
from robust_perception.estimators.task import Task
from robust_perception.fitting.many.structures import Structure, refitted
from robust_perception.problems.rows import RowProblem

_NEIGHBOURS = 10
# How many neighbours the overall shares count for. The likeliest is taken, so structures may be interleaved.
_STRENGTHS = (0.7, 8.0, 1e6)
# No real plane is flat, and no lens perfect, so halves of a large structure always fit a little better.
# They must be tighter by this power of two.
_TIGHTER = 0.25
_MOST_STEPS, _SETTLED, _SWEEPS = 12, 0.5, 3


class Labelling(NamedTuple):
    structures: list[Structure]
    shares: np.ndarray
    """For each row, how likely it is an outlier, and then a member of each structure."""
    score: float

    def members(self) -> np.ndarray:
        """A mask for each structure."""
        return self.shares.argmax(axis=1) == np.arange(1, self.shares.shape[1])[:, None]


class Labeller:
    def __init__(self, task: Task) -> None:
        assert isinstance(task.problem, RowProblem)
        self.task, self.positions, self._dims = task, task.problem.positions(), task.problem.mean_dims
        nearest = cKDTree(self.positions).query(self.positions, min(_NEIGHBOURS + 1, task.problem.size))[1]
        self._neighbours = _mutual(nearest)

    def labelled(self, structures: list[Structure], shares: np.ndarray | None = None) -> Labelling:
        """`shares` is where the labels start."""
        ratios = np.column_stack([np.ones(len(self.positions)), *(each.ratios for each in structures)])
        start = ratios / ratios.sum(axis=1, keepdims=True) if shares is None else shares
        tried = [start.copy() for _ in _STRENGTHS]
        scores = [
            _relabel(ratios, each, self._neighbours, c) for each, c in zip(tried, _STRENGTHS, strict=True)
        ]
        shares = tried[int(np.argmax(scores))]
        sizes = shares[:, 1:].sum(axis=0) + 1e-9
        price = sum(each.price + SIGNIFICANT for each in structures)
        price -= _TIGHTER * self._dims * float(sizes @ np.log(sizes / sizes.sum()))
        return Labelling(structures, shares, max(scores) - price)

    def settled(self, state: Labelling, fixed: Container[int] = ()) -> Labelling:
        """Labels and fits in turn. The `fixed` structures keep their models."""
        for _ in range(_MOST_STEPS):
            structures = [
                each if k in fixed else refitted(self.task, each, state.shares[:, k + 1])
                for k, each in enumerate(state.structures)
            ]
            before, state = state.score, self.labelled(structures, state.shares)
            if abs(state.score - before) < _SETTLED:
                break
        return state


@kernel
def _mutual(nearest: np.ndarray) -> np.ndarray:
    """-1 for the row itself, and for one that has nearer ones: a lone outlier is no cluster's neighbour."""
    neighbours = np.empty(nearest.shape, np.int64)
    for i in range(len(nearest)):
        for a in range(nearest.shape[1]):
            other, neighbours[i, a] = nearest[i, a], -1
            for b in range(nearest.shape[1]):
                if other != i and nearest[other, b] == i:
                    neighbours[i, a] = other
    return neighbours


@kernel
def _relabel(ratios: np.ndarray, shares: np.ndarray, neighbours: np.ndarray, strength: float) -> float:
    """Updates the shares in place, and returns the log of Besag's pseudo-likelihood."""
    count, kinds = ratios.shape
    overall, prior, total = np.empty(kinds), np.empty(kinds), 0.0
    for _ in range(_SWEEPS):
        for k in range(kinds):
            overall[k] = 1.0
            for i in range(count):
                overall[k] += shares[i, k]
        total = 0.0
        for i in range(count):
            votes, likelihood = strength, 0.0
            for k in range(kinds):
                prior[k] = strength * overall[k] / (count + kinds)
            for a in range(neighbours.shape[1]):
                if neighbours[i, a] >= 0:
                    votes += 1
                    for k in range(kinds):
                        prior[k] += shares[neighbours[i, a], k]
            for k in range(kinds):
                likelihood += prior[k] * ratios[i, k]
            for k in range(kinds):
                shares[i, k] = prior[k] * ratios[i, k] / likelihood
            total += np.log(likelihood / votes)
    return total
