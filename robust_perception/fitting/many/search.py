"""The likeliest labelling, by adding, dropping, merging and splitting structures while its score rises."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import count
from typing import NamedTuple

import numpy as np

from robust_perception.compiled import kernel
from robust_perception.deadline import Deadline
from robust_perception.estimators.guided import guided
from robust_perception.estimators.ransac import MOST_ROWS, ransac
from robust_perception.estimators.task import Consensus, Task
from robust_perception.fitting.many.labelling import Labeller, Labelling
from robust_perception.fitting.many.structures import structure_of
from robust_perception.fitting.models.catalogue import traits_of
from robust_perception.problems.rows import median

# The samples for a new structure among the outliers, and for the model of rows that belong together.
_QUICK_SAMPLES, _FEW_SAMPLES = 2000, 128
_PARTNERS, _CUTS = 3, 4
# Interleaved structures that one wide model spans show only at a bound so many times below its noise.
_TIGHTER = 6.0
# A smaller rise may be no more than the last labelling's settling further.
_LEAST_GAIN = 2.0
_MOST_CHANGES = 200


class _Group(NamedTuple):
    model: np.ndarray
    rows: np.ndarray


class _Move(NamedTuple):
    gone: tuple[int, ...]
    """The places of the structures that it replaces."""
    options: Callable[[], Iterator[list[_Group]]]


def likeliest_labelling(task: Task, within: Consensus | None = None) -> Labelling:
    """Of all rows, or what becomes of one consensus with no search among the rows that it rejects."""
    part = task.downsampled(MOST_ROWS)
    search = _Search(Labeller(part))
    found = search.divided(part.consensus(within.model, within.noise_bound)) if within else search.run()
    if part is task:
        return found
    structures = []
    for each in found.structures:
        near = task.residuals(each.model) ** 2 <= each.squares[each.ratios > 1].max(initial=each.variance)
        structures.append(structure_of(task, each.model, near * 1.0, each.variance))
    labeller = Labeller(task)
    return labeller.settled(labeller.labelled(structures))


class _Search:
    def __init__(self, labeller: Labeller) -> None:
        self._labeller, self._task = labeller, labeller.task
        self._random, self._state = np.random.default_rng(self._task.seed), labeller.labelled([])
        # A structure keeps its number while it is refitted, so that a move which failed is not tried again.
        self._numbers: list[int] = []
        self._next_number, self._changes = count(), 0

    def run(self) -> Labelling:
        """A round ends when no move gains. The models' own thorough search then looks among the outliers."""
        while self._round() or self._try(_Move((), partial(self._added, thorough=True))):
            pass
        return self._state

    def divided(self, whole: Consensus) -> Labelling:
        self._state = self._with([], [_Group(whole.model, whole.inliers)])
        self._numbers = [next(self._next_number)]
        self._round(adding=False)
        return self._state

    def _round(self, adding: bool = True) -> bool:
        failed: set[tuple[object, ...]] = set() if adding else {('add',)}
        before = self._changes
        while True:
            for name, move in self._moves():
                if (key := (name, *(self._numbers[k] for k in move.gone))) in failed:
                    continue
                if self._try(move):
                    break
                failed.add(key)
            else:
                return self._changes > before

    def _moves(self) -> Iterator[tuple[str, _Move]]:
        yield 'add', _Move((), self._added)
        members, structures = self._state.members(), self._state.structures
        for k in range(len(members)):
            yield 'drop', _Move((k,), lambda: iter([[]]))
        for j, k in self._pairs(members, _PARTNERS):
            yield 'merge', _Move((j, k), partial(self._merged, members[j] | members[k]))
        for k, own in enumerate(members):
            yield 'split', _Move((k,), partial(self._cut, own))
            yield 'peel', _Move((k,), partial(self._peeled, own, structures[k].variance))
        for j, k in self._pairs(members, 1):
            yield 'split', _Move((j, k), partial(self._cut, members[j] | members[k]))

    def _pairs(self, members: np.ndarray, partners: int) -> Iterator[list[int]]:
        """Each structure, with so many of those whose models fit its rows best."""
        for k, own in enumerate(members):
            misfits = [median(each.squares[own]) if own.any() else 0.0 for each in self._state.structures]
            yield from [sorted((j, k)) for j in np.argsort(misfits).tolist() if j != k][:partners]

    def _try(self, move: _Move) -> bool:
        # A deadline ends the search for more. What was found must still be told apart.
        if self._changes >= _MOST_CHANGES or (not move.gone and self._changes and self._task.deadline.passed):
            return False
        self._task.report(0.0, f'{len(self._numbers)} models so far')
        kept = [k for k in range(len(self._numbers)) if k not in move.gone]
        best = max(
            (self._with(kept, groups) for groups in move.options()), key=lambda each: each.score, default=None
        )
        if best is None or not best.score > self._state.score + _LEAST_GAIN:
            return False
        self._state, self._changes = self._labeller.settled(best), self._changes + 1
        new = [next(self._next_number) for _ in best.structures[len(kept) :]]
        self._numbers = [self._numbers[k] for k in kept] + new
        return True

    def _with(self, kept: list[int], groups: list[_Group]) -> Labelling:
        shares = self._state.shares[:, [0, *(k + 1 for k in kept)]]
        for group in groups:
            shares[group.rows] = 0
        shares = np.column_stack([shares, *(group.rows for group in groups)])
        shares[:, 0] = np.maximum(1 - shares[:, 1:].sum(axis=1), 0)
        structures = [self._state.structures[k] for k in kept]
        structures += [structure_of(self._task, model, rows * 1.0) for model, rows in groups]
        return self._labeller.settled(self._labeller.labelled(structures, shares), range(len(kept)))

    def _added(self, thorough: bool = False) -> Iterator[list[_Group]]:
        if not self._enough(outliers := self._state.shares.argmax(axis=1) == 0):
            return
        part = replace(self._part(outliers), deadline=self._task.deadline)
        if thorough:
            found = traits_of(part.problem).propose(part).consensus
        else:
            found = guided(part) or ransac(part, True, _QUICK_SAMPLES)
        if self._enough(rows := outliers & (self._task.residuals(found.model) <= found.noise_bound)):
            yield [_Group(found.model, rows)]

    def _merged(self, rows: np.ndarray) -> Iterator[list[_Group]]:
        if self._enough(rows):
            yield [self._fitted(rows)]

    def _cut(self, rows: np.ndarray) -> Iterator[list[_Group]]:
        """Into two neighbourhoods."""
        if np.count_nonzero(rows) < 2 * self._task.fewest:
            return
        cuts = {}
        for _ in range(_CUTS):
            side = rows.copy()
            side[rows] = half(self._labeller.positions[rows], self._random)
            cuts[side.tobytes()] = side
        for side in cuts.values():
            if self._enough(side) and self._enough(rows & ~side):
                yield [self._fitted(side), self._fitted(rows & ~side)]

    def _peeled(self, rows: np.ndarray, variance: float) -> Iterator[list[_Group]]:
        """Into a tight core, and outliers or another structure."""
        if not self._enough(rows):
            return
        for high in (variance**0.5, variance**0.5 / _TIGHTER):
            part = replace(self._part(rows), noise_range=(min(self._task.noise_range[0], high), high))
            model, _, bound = ransac(part, True, _QUICK_SAMPLES)
            if self._enough(core := rows & (self._task.residuals(model) <= 2 * bound)):
                yield [_Group(model, core)]
                if self._enough(rows & ~core):
                    yield [_Group(model, core), self._fitted(rows & ~core)]

    def _fitted(self, rows: np.ndarray) -> _Group:
        """By samples, as least squares has poor minima on a small body."""
        return _Group(ransac(self._part(rows), most_samples=_FEW_SAMPLES).model, rows)

    def _part(self, rows: np.ndarray) -> Task:
        return replace(self._task.subset(rows), seed=int(self._random.integers(2**31)), deadline=Deadline())

    def _enough(self, rows: np.ndarray) -> bool:
        return bool(np.count_nonzero(rows) >= self._task.fewest)


def half(points: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """The cluster of the first point, by two-means from a random start."""
    first = points[random.integers(len(points))]
    offsets = points - first
    odds = (np.einsum('ni,ni->n', offsets, offsets) + 1e-300).cumsum()
    second = points[odds[:-1].searchsorted(random.random() * odds[-1], 'right')]
    side = _two_means(np.ascontiguousarray(points), np.array([second, first]))
    return side == side[0]


@kernel
def _two_means(points: np.ndarray, means: np.ndarray) -> np.ndarray:
    """Which points are nearer to `means[1]`, after a few steps. `means` is overwritten."""
    sides = np.empty(len(points), np.bool_)
    for _ in range(5):
        sums, count = np.zeros(means.shape), 0
        for i in range(len(points)):
            lead = 0.0
            for a in range(points.shape[1]):
                lead += (points[i, a] - (means[0, a] + means[1, a]) / 2) * (means[1, a] - means[0, a])
            sides[i] = lead > 0
            count += sides[i]
            for a in range(points.shape[1]):
                sums[int(sides[i]), a] += points[i, a]
        if count == 0 or count == len(points):
            break
        for a in range(points.shape[1]):
            means[0, a], means[1, a] = sums[0, a] / (len(points) - count), sums[1, a] / count
    return sides
