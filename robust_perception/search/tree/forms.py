"""Each model's residual as tree search counts it: linear, or a norm of linear terms over a linear depth."""

import numpy as np

from robust_perception.problems.descent import Descending
from robust_perception.problems.fundamental import Fundamental
from robust_perception.problems.homography import Homography
from robust_perception.problems.triangulation import Triangulation


class Form:
    """The problem's own residual, with its own model as the vector of unknowns."""

    name = ''
    """Of the residual, if it is not the problem's own."""

    def __init__(self, problem: Descending) -> None:
        self.problem = problem

    def parts(self) -> np.ndarray:
        """(rows, 1 or 3, unknowns + 1): the errors and then any depth, as linear functions of (vector, 1)."""
        rows = self.problem.rows
        if not isinstance(self.problem, Triangulation):
            return np.column_stack([rows[:, :-1], -rows[:, -1]])[:, None]
        return _reprojection(self.problem.cameras, rows[:, :2])

    def vector(self, model: np.ndarray) -> np.ndarray:
        return model

    def model(self, vector: np.ndarray) -> np.ndarray:
        return vector

    def residuals(self, model: np.ndarray) -> np.ndarray:
        return self.problem.residuals(model)

    def stretch(self, model: np.ndarray) -> np.ndarray:
        """For each row, this residual as a multiple of the problem's own."""
        return np.ones(self.problem.size)


class _TwoViews(Form):
    """A 3x3 matrix between images normalised as Hartley does, with one entry fixed at 1."""

    fixed: int

    def __init__(self, problem: Descending) -> None:
        super().__init__(problem)
        (self._first, self._right), (self._second, self._left) = map(_normalised, np.hsplit(problem.rows, 2))
        self._order = [*np.delete(np.arange(9), self.fixed), self.fixed]

    def vector(self, model: np.ndarray) -> np.ndarray:
        entries = (self._left @ model @ np.linalg.inv(self._right)).ravel()[self._order]
        return entries[:8] / entries[8]

    def model(self, vector: np.ndarray) -> np.ndarray:
        return np.linalg.inv(self._left) @ self._matrix(vector) @ self._right

    def _matrix(self, vector: np.ndarray) -> np.ndarray:
        return np.insert(vector, self.fixed, 1.0).reshape(3, 3)


class ForwardTransfer(_TwoViews):
    name = 'forward transfer error in pixels'
    fixed = 8

    def parts(self) -> np.ndarray:
        parts = _reprojection(np.kron(np.eye(3), self._first[:, None]), self._second[:, :2])
        parts[:, :2] /= self._left[0, 0]
        return parts

    def residuals(self, model: np.ndarray) -> np.ndarray:
        mapped = self._first @ self._matrix(self.vector(model)).T
        errors = np.linalg.norm(mapped[:, :2] / mapped[:, 2:] - self._second[:, :2], axis=1)
        return np.where(mapped[:, 2] > 0, errors / self._left[0, 0], np.inf)

    def stretch(self, model: np.ndarray) -> np.ndarray:
        depths = self.problem.rows[:, :2] @ model[2, :2] + model[2, 2]
        return np.sqrt(2 / (1 + np.abs(depths**3 / np.linalg.det(model))))


class AlgebraicEpipolar(_TwoViews):
    name = 'algebraic error with F32 = 1 in normalised images'
    fixed = 7

    def __init__(self, problem: Descending) -> None:
        super().__init__(problem)
        self._left = np.linalg.inv(self._left).T

    def parts(self) -> np.ndarray:
        return (self._second[:, :, None] * self._first[:, None]).reshape(-1, 1, 9)[:, :, self._order]

    def residuals(self, model: np.ndarray) -> np.ndarray:
        return np.abs(np.sum(self._second @ self._matrix(self.vector(model)) * self._first, axis=1))

    def stretch(self, model: np.ndarray) -> np.ndarray:
        matrix = self._matrix(self.vector(model))
        first, second = self._second @ matrix * self._right[0, 0], self._first @ matrix.T / self._left[0, 0]
        return np.linalg.norm(np.hstack([first[:, :2], second[:, :2]]), axis=1)

    def rank(self, model: np.ndarray) -> int:
        vector = self.vector(model)
        return int(np.linalg.matrix_rank(self._matrix(vector), 1e-9 * np.abs(vector).max()))

    def determinant(self, vector: np.ndarray) -> np.ndarray:
        """Near this vector, as a linear function of (vector, 1)."""
        matrix = self._matrix(vector)
        gradient = np.cross(matrix[[1, 2, 0]], matrix[[2, 0, 1]]).ravel()[self._order[:8]]
        return np.append(gradient, np.linalg.det(matrix) - gradient @ vector)


def form_of(problem: Descending) -> Form:
    if isinstance(problem, Fundamental):
        return AlgebraicEpipolar(problem)
    return ForwardTransfer(problem) if isinstance(problem, Homography) else Form(problem)


def _reprojection(cameras: np.ndarray, pixels: np.ndarray) -> np.ndarray:
    return np.concatenate([cameras[:, :2] - pixels[:, :, None] * cameras[:, 2:], cameras[:, 2:]], axis=1)


def _normalised(pixels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Homogeneous points about their centroid at a mean distance of sqrt(2), and the map to them."""
    centre = pixels.mean(axis=0)
    factor = np.sqrt(2) / (np.linalg.norm(pixels - centre, axis=1).mean() or 1.0)
    normaliser = np.diag([factor, factor, 1.0])
    normaliser[:2, 2] = -factor * centre
    return np.insert(factor * (pixels - centre), 2, 1.0, axis=1), normaliser
