"""A task whose inliers are counted by a form's residual, and the models that keep a given set of them."""

from collections.abc import Iterator

import numpy as np

from robust_perception.estimators.task import Task
from robust_perception.search.tree.cones import conditioned
from robust_perception.search.tree.exchange import empty_basis, restart
from robust_perception.search.tree.forms import AlgebraicEpipolar, Form
from robust_perception.search.tree.projection import FITS, project

# Well inside the bound if possible, so that a model keeps its inliers when it is printed.
_ROOMS = (-1e-3, -1e-6, 0.0)
# Where rows tie on the bound, only round numbers are likely to hold them all.
_GRIDS = (2.0**24, 1e6, 2.0**12, 2.0**4, 1.0)
_RANK_STEPS, _RANK_WEIGHT = 6, 1e6


class Counting:
    def __init__(self, task: Task, form: Form, bound: float) -> None:
        self.task, self.form, self.bound = task, form, bound
        self.parts = form.parts()
        """With each row's bound at 1."""
        self.parts[:, :2] /= (bound * task.sigma)[:, None, None]

    def inliers(self, model: np.ndarray) -> np.ndarray:
        return self.form.residuals(model) / self.task.sigma <= self.bound

    def count(self, model: np.ndarray) -> int:
        """-1 for a model that loses a known inlier."""
        inliers = self.inliers(model)
        return int(inliers.sum()) if inliers[self.task.known].all() and np.isfinite(model).all() else -1

    def least_squares(self, model: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """By the problem's own residual."""
        problem = self.form.problem
        if np.count_nonzero(rows) < self.task.fewest:
            return model
        if isinstance(self.form, AlgebraicEpipolar):
            model = problem.moved(model, np.zeros(problem.parameter_count))  # To rank 2.
        return self.task.refine(model, rows.astype(float))

    def nearest(self, target: np.ndarray, rows: np.ndarray, count: int) -> np.ndarray | None:
        """The model nearest to the target that keeps these rows, if it then has this many inliers."""
        return next((each for each in self._near(target, rows) if self.count(each) >= count), None)

    def _near(self, target: np.ndarray, rows: np.ndarray) -> Iterator[np.ndarray]:
        form, parts = self.form, self.parts[rows]
        yield target
        if not (len(parts) and np.isfinite(origin := form.vector(target)).all()):
            return
        for room in _ROOMS:
            if (vector := _projected(parts, origin, room)) is None:
                continue
            if isinstance(form, AlgebraicEpipolar):
                yield from _of_rank_two(form, parts, vector, room)
            yield form.model(vector)
            if room == 0:
                yield from (form.model(np.round(vector * grid) / grid) for grid in _GRIDS)


def _projected(parts: np.ndarray, origin: np.ndarray, room: float) -> np.ndarray | None:
    cones, basis = conditioned(parts, origin), empty_basis(len(origin) + 1, len(parts))
    restart(basis, np.zeros(len(origin) + 1))
    fits = project(cones, np.full(len(parts), room), np.ones(len(parts)), basis) == FITS
    return (cones.to_given @ basis.point)[:-1] if fits else None


def _of_rank_two(
    form: AlgebraicEpipolar, parts: np.ndarray, vector: np.ndarray, room: float
) -> Iterator[np.ndarray]:
    """Newton's method on the determinant, which joins the rows as a very thin slab."""
    for _ in range(_RANK_STEPS):
        slab = form.determinant(vector)
        slab *= _RANK_WEIGHT * np.abs(parts).max() / (np.abs(slab).max() or 1.0)
        if (moved := _projected(np.vstack([parts, slab[None, None]]), vector, room)) is None:
            return
        if np.array_equal(moved, vector):
            break
        vector = moved
    yield form.problem.moved(form.model(vector), np.zeros(7))
