"""What the named models share: a table with one row a measurement."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, ClassVar, TypeVar

import numpy as np

from robust_perception.arrays import finite_rows
from robust_perception.problems.chance_inliers import chance_inlier_count
from robust_perception.problems.least_squares import leverages_of, terms_of

Model = TypeVar('Model', bound='RowProblem')
# Fewer points at (0, 0, 0), unless they are half of all, may be a landmark and not missing returns.
_MANY_ZEROS = 50


class RowProblem(ABC):
    """A `Problem` that can also be cut down to some of its rows, sampled, and checked for degeneracy.

    A model may add `chance(model, bound)` and `covariance(model, weights)` as any `Problem` may, and
    `lower_bound(model, weights)`, a proven bound on the weighted sum of squared residuals.
    """

    columns: ClassVar[str]
    unit: ClassVar[str]
    """Of a residual."""
    gives_pose: ClassVar[bool] = False
    """The model is a 4x4 pose, and its covariance is a pose's."""

    has_leverage_points: ClassVar[bool] = False
    """Wrong rows far from the others can hold least squares, and still have small residuals."""

    sensed_points: ClassVar[tuple[int, ...]] = ()
    """The first column of each 3D point that may come from a range sensor."""

    parameter_count: int
    residual_dims: int
    scale: float

    def __init__(self, rows: np.ndarray) -> None:
        # One layout, so that each kernel is compiled once.
        self.rows, self.size = rows if rows.flags.carray else rows.copy(), len(rows)

    @classmethod
    def checked(cls, table: np.ndarray) -> np.ndarray:
        """A user's table, with what the model ignores made finite. Raises InputError if malformed."""
        return table

    @classmethod
    def measured(cls, table: np.ndarray) -> np.ndarray:
        """Which rows hold a measurement, and not what a sensor writes in place of one."""
        usable = finite_rows(table)
        for start in cls.sensed_points:
            at_origin = ~table[:, start : start + 3].any(axis=1)
            if np.count_nonzero(at_origin) >= min(_MANY_ZEROS, len(table) / 2):
                usable &= ~at_origin
        return usable

    def with_rows(self: Model, rows: np.ndarray) -> Model:
        """The same kind of problem on other measurements."""
        return type(self)(rows)

    def subset(self: Model, chosen: np.ndarray) -> Model:
        part = self.with_rows(self.rows[chosen])
        part.scale = self.scale  # A wrong measurement scatters as far as in the whole set.
        return part

    @cached_property
    def by_column(self) -> np.ndarray:
        """The rows transposed, which lets a loop over them use SIMD."""
        return self.rows.T.copy()

    @abstractmethod
    def solve(self, weights: np.ndarray) -> np.ndarray:
        """The model that minimises the weighted sum of squared residuals, from no guess."""

    @abstractmethod
    def residuals(self, model: np.ndarray) -> np.ndarray:
        """Each measurement's non-negative residual."""

    @abstractmethod
    def linearised(self, model: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The errors of these rows, (n, d), and their derivatives along a step, (n, d, p)."""

    @abstractmethod
    def degeneracy(self, inliers: np.ndarray, bound: float) -> str | None:
        """How these rows leave the model free at this noise level, as a clause that follows 'they'."""

    def terms(self, model: np.ndarray, rows: np.ndarray, factors: np.ndarray) -> np.ndarray:
        """As `linearised`, in the form of `terms_of`."""
        errors, jacobians = self.linearised(model, rows)
        return terms_of(np.ascontiguousarray(errors), np.ascontiguousarray(jacobians), factors)

    def refine(self, model: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """As `solve`, for a model that can descend from a guess more cheaply or more safely."""
        return self.solve(weights)

    @property
    def kinds(self) -> list[tuple[Any, Any]]:
        """Where rows differ in their residual's dimensions: a mask and a problem for each kind."""
        return []

    @property
    def mean_dims(self) -> float:
        """The directions in which the average row errs."""
        return self.residual_dims

    @property
    def sample_size(self) -> int:
        """The rows that `hypotheses` needs for one model."""
        return -(-self.parameter_count // self.residual_dims)

    @abstractmethod
    def hypotheses(self, samples: np.ndarray) -> np.ndarray:
        """The models, stacked, that fit each line of `sample_size` row numbers. A line may give none."""

    @abstractmethod
    def residual_table(self, models: np.ndarray) -> np.ndarray:
        """Squared residuals as float32, a line for each of the stacked models."""

    def positions(self) -> np.ndarray:
        """Where each row lies, in the residual's unit. Rows that lie within the noise count as one."""
        return self.rows

    def places(self) -> np.ndarray:
        """As `positions`, without what would depend on the model."""
        return self.positions()

    def by_chance(self, inliers: np.ndarray, chance: float) -> int:
        """How many of the inliers with the most influence may be wrong matches."""
        return chance_inlier_count(inliers, chance)

    def influence(self, model: np.ndarray, inliers: np.ndarray, bound: float) -> np.ndarray:
        """For each inlier, a measure of how much of the model it fixes alone."""
        rows = self.rows.compress(inliers, axis=0)
        return leverages_of(self.terms(model, rows, np.ones(len(rows))))

    def presented(self, model: np.ndarray) -> np.ndarray:
        """The model in the form that users get."""
        return model

    def describe(self, model: np.ndarray, inliers: np.ndarray) -> dict[str, Any]:
        """What else a user may want to know about an answer."""
        return {}


def median(values: np.ndarray) -> Any:
    """Along the first axis, of finite values. numpy's own spends several times as long on few of them."""
    ordered = np.sort(values, axis=0)
    return (ordered[(len(ordered) - 1) // 2] + ordered[len(ordered) // 2]) / 2


def spread(points: np.ndarray) -> float:
    """The median distance from the middle, which a few wild points cannot inflate."""
    return float(median(_distances_from_middle(points))) if len(points) else 0.0


def tame(points: np.ndarray) -> np.ndarray:
    """Which points are not a thousand times as far from the middle as most."""
    distances = _distances_from_middle(points)
    return distances <= (1e3 * median(distances) or np.inf)


def _distances_from_middle(points: np.ndarray) -> np.ndarray:
    offsets = points - median(points)
    return np.sqrt(np.einsum('ni,ni->n', offsets, offsets))


def apartness(points: np.ndarray, noise: float) -> np.ndarray:
    """Each point's squared Mahalanobis distance from the others."""
    offsets = points - points.mean(axis=0)
    variances, axes = np.linalg.eigh(np.einsum('ni,nj->ij', offsets, offsets) / len(points))
    return np.sum(np.einsum('ni,ij->nj', offsets, axes) ** 2 / (np.abs(variances) + noise**2), axis=1)


def width(points: np.ndarray, axes: int) -> float:
    """The points' RMS distance from their middle along this many of their thinnest axes."""
    offsets = points - points.mean(axis=0)
    variances = np.linalg.eigvalsh(np.einsum('ni,nj->ij', offsets, offsets) / len(points))
    return float(np.sqrt(max(0.0, variances[:axes].sum())))
