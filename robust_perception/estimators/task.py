"""A problem together with what the user knows about it."""

from collections.abc import Callable
from dataclasses import dataclass, field, fields
from functools import cached_property, wraps
from typing import Any, NamedTuple, TypeVar

import numpy as np

from robust_perception.compiled import kernel
from robust_perception.deadline import Deadline
from robust_perception.errors import InputError
from robust_perception.problems.chance_inliers import NEAR_MISS
from robust_perception.problems.protocol import Problem
from robust_perception.problems.rows import RowProblem
from robust_perception.progress import Report, silent

Finding = TypeVar('Finding')
ENOUGH_ROWS = 50_000
"""So many of more rows are searched by `auto`, and judged. Neighbours among them take quadratic time."""
FAILED = np.empty(0)
"""The model of a solve that a user's own `Problem` gave up on. No row agrees with it."""


class Consensus(NamedTuple):
    """A model and the measurements within `noise_bound` of it."""

    model: np.ndarray
    inliers: np.ndarray
    noise_bound: float


@dataclass(frozen=True)
class Task:
    """Estimators work through this, so all honour weights and known inliers in the same way."""

    problem: Problem
    weights: np.ndarray
    known: np.ndarray
    noise_range: tuple[float, float]
    deadline: Deadline
    sigma: np.ndarray
    """Divides each residual. About 1 on average, so that the problem's scale still holds."""
    unit: float = 1.0
    """The residual that the user calls 1: with a sigma for each row, their typical one."""
    seed: int = 0
    group_size: int = 0
    """How many more measurements ADAPT may reject in each step. 0 sets no limit."""
    report: Report = silent
    scores: np.ndarray | None = None
    """Higher where a row is likelier to be true. They choose where a search looks first."""
    findings: dict[Any, Any] = field(default_factory=dict, init=False, repr=False)
    """What `remembered` functions have answered. A task made from this one starts with none."""

    @classmethod
    def plain(cls, problem: Problem, noise_range: tuple[float, float], deadline: Deadline) -> 'Task':
        """With equal weights and sigmas, and no known inlier."""
        size = problem.size
        return cls(problem, np.ones(size), np.zeros(size, bool), noise_range, deadline, np.ones(size))

    @cached_property
    def fewest(self) -> int:
        """The fewest measurements that can contradict a model. Two matches are never taken to."""
        fewest = self.problem.parameter_count // self.problem.residual_dims + 1
        return max(fewest, 3) if isinstance(self.problem, RowProblem) else fewest

    @property
    def overdetermined(self) -> bool:
        """Whether enough rows have weight to contradict a model."""
        return bool(np.count_nonzero(self.weights) >= self.fewest)

    def changed(self, **changes: Any) -> 'Task':
        """As `dataclasses.replace`, whose cost shows in a small fit."""
        task, own = object.__new__(Task), vars(self)
        vars(task).update({name: own[name] for name in _FIELDS}, findings={}, **changes)
        return task

    def with_bound(self, noise_bound: float) -> 'Task':
        return self.changed(noise_range=(noise_bound, noise_bound))

    def subset(self, chosen: np.ndarray) -> 'Task':
        """On some rows of a named model."""
        assert isinstance(self.problem, RowProblem)
        weights, known, sigma = self.weights[chosen], self.known[chosen], self.sigma[chosen]
        problem, scores = self.problem.subset(chosen), None if self.scores is None else self.scores[chosen]
        return self.changed(problem=problem, weights=weights, known=known, sigma=sigma, scores=scores)

    def downsampled(self, most: int) -> 'Task':
        """On about so many random rows and the known inliers. Itself, if it has no more or cannot be cut."""
        if self.problem.size <= most or not isinstance(self.problem, RowProblem):
            return self
        chosen = np.random.default_rng(self.seed).permutation(self.problem.size) < most
        return self.subset(chosen | self.known)

    def within(self, chosen: np.ndarray) -> 'Task':
        """With no weight on the other rows."""
        return self.changed(weights=self.weights * chosen)

    def near(self, found: Consensus) -> 'Task':
        """Within a few bounds of a model that may be somewhat off."""
        return self.within(self.consensus(found.model, NEAR_MISS * found.noise_bound).inliers)

    def solve(self, trust: np.ndarray) -> np.ndarray:
        """Least squares, with each measurement trusted from 0 to 1."""
        model = self.problem.solve(self._trusted(trust))
        return FAILED if model is None else model

    def refine(self, model: np.ndarray, trust: np.ndarray) -> np.ndarray:
        """As `solve`, starting from this model if the problem can."""
        if not isinstance(self.problem, RowProblem):
            return model if (solved := self.solve(trust)) is FAILED else solved
        return self.problem.refine(model, self._trusted(trust))

    def residuals(self, model: np.ndarray) -> np.ndarray:
        """Infinite where a measurement has no weight or no residual."""
        if model is FAILED:
            return np.full(self.problem.size, np.inf)
        residuals = np.array(self.problem.residuals(model), float)
        if residuals.shape != self.weights.shape:
            raise InputError(f'residuals must have shape {self.weights.shape}, not {residuals.shape}')
        _in_sigmas(residuals, self.sigma, self.weights)
        return residuals

    def consensus(self, model: np.ndarray, noise_bound: float) -> Consensus:
        return Consensus(model, (self.residuals(model) <= noise_bound) | self.known, noise_bound)

    def _trusted(self, trust: np.ndarray) -> np.ndarray:
        return self.weights * (np.maximum(trust, self.known) if np.count_nonzero(self.known) else trust)


_FIELDS = [each.name for each in fields(Task)]


@kernel
def _in_sigmas(residuals: np.ndarray, sigma: np.ndarray, weights: np.ndarray) -> None:
    for i in range(len(residuals)):
        scaled = residuals[i] / sigma[i]
        residuals[i] = scaled if (weights[i] > 0) & (scaled < np.inf) else np.inf


def remembered(find: Callable[[Task, Consensus], Finding]) -> Callable[[Task, Consensus], Finding]:
    """For a dear question that the search, the verdict and the covariance all ask about one consensus.

    An answer must not hold the task itself, or its rows would stay in memory until a garbage collection.
    """

    @wraps(find)
    def recall(task: Task, consensus: Consensus) -> Finding:
        if not isinstance(task.problem, RowProblem):  # Another's model may be anything, and of any size.
            return find(task, consensus)
        model, inliers, bound = consensus
        key = find, model.tobytes(), inliers.tobytes(), bound
        if key not in task.findings:
            task.findings[key] = find(task, consensus)
        return task.findings[key]

    return recall
