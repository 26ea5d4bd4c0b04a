"""The fundamental matrix of two uncalibrated images."""

from functools import cached_property

import numpy as np

from robust_perception.compiled import kernel
from robust_perception.problems.algebra import between, product, real_roots, singular_vectors
from robust_perception.problems.descent import descended
from robust_perception.problems.epipolar import Epipolar, sampson_terms

# What takes a matrix from the left and from the right into pixels, and then what takes it out of them.
_Maps = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]


class Fundamental(Epipolar):
    """x2' F x1 = 0, with F of rank 2."""

    parameter_count = 7

    def matrices(self, models: np.ndarray) -> np.ndarray:
        return models

    def guess(self, weights: np.ndarray) -> np.ndarray:
        return self.in_pixels(_of_rank_two(self.algebraic_solutions(weights)[0].reshape(3, 3)))

    def terms(self, model: np.ndarray, rows: np.ndarray, factors: np.ndarray) -> np.ndarray:
        return _terms(np.ascontiguousarray(model), rows, factors, self._maps)

    def moved(self, model: np.ndarray, step: np.ndarray) -> np.ndarray:
        return _moved(np.ascontiguousarray(model), np.ascontiguousarray(step), self._maps)

    def _descended(self, model: np.ndarray, rows: np.ndarray, roots: np.ndarray) -> np.ndarray:
        return _descended(np.ascontiguousarray(model), rows, roots, self._maps)

    def hypotheses(self, samples: np.ndarray) -> np.ndarray:
        return self.in_pixels(_seven_point(self.sample_solutions(samples), self.normalised, samples))

    def presented(self, model: np.ndarray) -> np.ndarray:
        """With unit norm, and its largest entry positive."""
        return model / np.copysign(np.linalg.norm(model), model.flat[np.argmax(np.abs(model))])

    def normalised_model(self, model: np.ndarray) -> np.ndarray:
        return self.denormalisers[1].T.dot(model).dot(self.denormalisers[0])

    @cached_property
    def _maps(self) -> _Maps:
        return *self._to_pixels, self.denormalisers[1].T.copy(), self.denormalisers[0]


@kernel
def _descended(model: np.ndarray, rows: np.ndarray, roots: np.ndarray, maps: _Maps) -> np.ndarray:
    return descended(_terms, _moved, model, rows, roots, (maps,))


@kernel
def _terms(model: np.ndarray, rows: np.ndarray, factors: np.ndarray, maps: _Maps) -> np.ndarray:
    tangents = _tangents(product(maps[2], model, maps[3]))
    return sampson_terms(model, between(maps[0], tangents, maps[1]), rows, factors)


@kernel
def _moved(model: np.ndarray, step: np.ndarray, maps: _Maps) -> np.ndarray:
    normalised = product(maps[2], model, maps[3])
    tangents = _tangents(normalised)
    for p in range(7):
        for a in range(3):
            for b in range(3):
                normalised[a, b] += step[p] * tangents[p, a, b]
    return product(maps[0], _of_rank_two(normalised), maps[1])


@kernel
def _of_rank_two(matrix: np.ndarray) -> np.ndarray:
    """The nearest such matrix."""
    least, nearest = singular_vectors(matrix)[2], np.empty((3, 3))
    for a in range(3):
        for b in range(3):
            nearest[a, b] = matrix[a, b] - least[a] * least[3 + b]
    return nearest


@kernel
def _tangents(matrix: np.ndarray) -> np.ndarray:
    """The seven directions that keep the matrix's rank, and roughly its size."""
    transposed, tangents = np.empty((3, 3)), np.empty((7, 3, 3))
    for entry in range(9):
        transposed[entry % 3, entry // 3] = matrix[entry // 3, entry % 3]
    left, right = singular_vectors(transposed), singular_vectors(matrix)
    for pair in range(1, 8):
        for a in range(3):
            for b in range(3):
                tangents[pair - 1, a, b] = left[pair // 3, 3 + a] * right[pair % 3, 3 + b]
    return tangents


@kernel
def _determinant(basis: np.ndarray, first: float, second: float) -> float:
    def entry(index: int) -> float:
        return first * basis[0, index] + second * basis[1, index]

    total = 0.0
    for a in range(3):
        b, c = (a + 1) % 3, (a + 2) % 3
        total += entry(a) * (entry(3 + b) * entry(6 + c) - entry(3 + c) * entry(6 + b))
    return total


@kernel
def _in_front(f: np.ndarray, points: np.ndarray, sample: np.ndarray) -> bool:
    """The oriented epipolar constraint: the epipole's line to each x2 runs the same way as F x1."""
    ex = f[1, 0] * f[2, 1] - f[2, 0] * f[1, 1]
    ey = f[2, 0] * f[0, 1] - f[0, 0] * f[2, 1]
    ew = f[0, 0] * f[1, 1] - f[1, 0] * f[0, 1]
    positive = 0
    for i in sample:
        x1, y1, x2, y2 = points[i, 0, 0], points[i, 0, 1], points[i, 1, 0], points[i, 1, 1]
        a, b = f[0, 0] * x1 + f[0, 1] * y1 + f[0, 2], f[1, 0] * x1 + f[1, 1] * y1 + f[1, 2]
        positive += a * (ey - ew * y2) + b * (ew * x2 - ex) > 0
    return positive == 0 or positive == len(sample)


@kernel
def _seven_point(bases: np.ndarray, points: np.ndarray, samples: np.ndarray) -> np.ndarray:
    """The singular matrices in the pencil that seven matches leave."""
    models, count = np.empty((3 * len(samples), 3, 3)), 0
    cubic, roots = np.empty(4), np.empty(3)
    for s in range(len(samples)):
        basis = bases[s]
        cubic[0], cubic[3] = _determinant(basis, 1.0, 0.0), _determinant(basis, 0.0, 1.0)
        plus, minus = _determinant(basis, 1.0, 1.0), _determinant(basis, 1.0, -1.0)
        cubic[1], cubic[2] = (plus - minus) / 2 - cubic[3], (plus + minus) / 2 - cubic[0]
        for r in range(real_roots(cubic, roots)):
            for entry in range(9):
                models[count, entry // 3, entry % 3] = basis[0, entry] + roots[r] * basis[1, entry]
            count += _in_front(models[count], points, samples[s])
    return models[:count]
