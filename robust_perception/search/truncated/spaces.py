"""For each use of the search: its coordinates, the boxes that cover them, and the loss of a model."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import ClassVar

import numpy as np
from scipy.spatial.transform import Rotation

from robust_perception.estimators.task import Task
from robust_perception.geometry.poses import yaw_rotation
from robust_perception.problems.linear import Linear
from robust_perception.problems.panorama import Panorama, panorama_model
from robust_perception.problems.planar_motion import PlanarMotion, planar_pose
from robust_perception.problems.rows import spread, tame
from robust_perception.search.truncated.enclosures import LINEAR, PANORAMA, PLANAR, TRANSLATION
from robust_perception.search.truncated.loss import TruncatedLoss

# The focal lengths searched, as multiples of twice the points' median distance from the principal point.
_SHORTEST_FOCAL, _LONGEST_FOCAL = 1 / 5, 1e6


class Space(TruncatedLoss, ABC):
    use: ClassVar[int]
    data: np.ndarray
    """A line for each measurement, laid out as its enclosure says."""
    half: np.ndarray
    """The half-widths of a first box."""
    charts = 1

    @cached_property
    def table(self) -> np.ndarray:
        return np.ascontiguousarray(np.vstack([self.data.T, self.weights]))

    def roots(self) -> np.ndarray:
        """The first boxes, one about the origin of each chart."""
        centre, gain = np.zeros(len(self.half)), self.weights.sum()
        return np.array([[*centre, chart, *self.half, gain] for chart in range(self.charts)])

    @abstractmethod
    def model_at(self, centre: np.ndarray) -> np.ndarray: ...


class LinearSpace(Space):
    """The faces of a cube cover the projective space, so no x is too large to be searched."""

    use = LINEAR

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        problem = task.problem
        assert isinstance(problem, Linear)
        self._origin = task.solve(tame(problem.rows).astype(float))
        offsets = problem.values - problem.design @ self._origin
        size = max(1.5 * float(np.median(np.abs(offsets))), task.noise_range[1])
        self._axes = problem.whitening * (size * np.sqrt(problem.size))
        self.data = np.column_stack([-offsets, problem.design @ self._axes.T]) / self.bounds[:, None]
        self.half, self.charts = np.ones(problem.parameter_count), problem.parameter_count + 1

    def model_at(self, centre: np.ndarray) -> np.ndarray:
        point = np.insert(centre[:-1], int(centre[-1]), 1.0)
        return self._origin + point[1:] / point[0] @ self._axes


class PlanarSpace(Space):
    """Heading and yaw. Forward motion fixes the heading loosely, and boxes can be long in it."""

    use = PLANAR
    half = np.full(2, np.pi)

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        problem = task.problem
        columns: list[np.ndarray] = []
        assert isinstance(problem, PlanarMotion)
        for image, camera in enumerate(problem.cameras):
            x, y, _ = problem.normalised[:, image].T
            inverse = np.linalg.inv(camera)[[0, 0, 1], [0, 1, 1]]
            columns += [x, y, np.hypot(x, 1), np.outer(self.bounds, inverse)]
        lengths = np.linalg.norm(problem.normalised, axis=2)
        self.data = np.column_stack([*columns, 1 / lengths, problem.focal_length / 2**0.5 / self.bounds])

    def model_at(self, centre: np.ndarray) -> np.ndarray:
        return planar_pose(centre[1], centre[0])


class PanoramaSpace(Space):
    """A tilt by 2 atan(|c| / 2F) that moves the principal point towards c, kappa = 1 / F**2, and a roll.

    Unlike three angles, c hardly depends on a focal length that the matches fix only loosely.
    """

    use = PANORAMA

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        problem = task.problem
        assert isinstance(problem, Panorama)
        pixels = problem.centred.reshape(-1, 2, 2)
        radii = np.linalg.norm(pixels, axis=2)
        self._unit: float = 2 * problem.radius
        angles = np.arctan2(pixels[:, 1, 1], pixels[:, 1, 0])
        lengths = np.column_stack([pixels[:, 0], radii]) / self._unit
        self.data = np.column_stack(
            [lengths[:, :3], np.cos(angles), np.sin(angles), lengths[:, 3], self._unit / self.bounds]
        )
        # A larger tilt would turn every point away from its match.
        reach = (radii.sum(axis=1) + self.bounds).max() / self._unit
        self.half = np.array([reach, reach, _SHORTEST_FOCAL**-2 / 2, np.pi])

    def roots(self) -> np.ndarray:
        roots = super().roots()
        roots[:, 2] = self.half[2]  # Kappa starts at 0.
        return roots

    def model_at(self, centre: np.ndarray) -> np.ndarray:
        x, y, kappa, roll, _ = centre
        focal_length = 1 / np.sqrt(max(kappa, _LONGEST_FOCAL**-2))
        tilt = Rotation.from_quat([-y, x, 0, 2 * focal_length]).as_matrix()
        return panorama_model(yaw_rotation(roll) @ tilt, focal_length * self._unit)


class TranslationSpace(Space):
    """The source point that a rigid motion takes to `anchor`. It is as far from each match as the anchor is.

    The model is that point. The difference of the two distances never exceeds the match's own residual.
    """

    use = TRANSLATION

    def __init__(self, task: Task, source: np.ndarray, target: np.ndarray, anchor: np.ndarray) -> None:
        super().__init__(task)
        self._source, self._distances = source, np.linalg.norm(target - anchor, axis=1)
        self._middle, self._unit = np.median(source, axis=0), spread(source) or 1.0
        # The thinnest axis comes last: distances in a flat scene say least about it.
        offsets = (source - self._middle) / self._unit
        self._axes = np.linalg.svd(offsets[tame(offsets)], full_matrices=False)[2]
        self.data = np.column_stack(
            [offsets @ self._axes.T, self._distances / self._unit, self._unit / self.bounds]
        )
        self.half = np.max(np.abs(self.data[:, :3]) + self.data[:, 3:4] + 1 / self.data[:, 4:], axis=0)

    def model_at(self, centre: np.ndarray) -> np.ndarray:
        return self._middle + self._unit * centre[:3] @ self._axes

    def residuals(self, model: np.ndarray) -> np.ndarray:
        return np.abs(np.linalg.norm(self._source - model, axis=1) - self._distances)

    def descend(self, model: np.ndarray, to_beat: float = 0.0) -> tuple[np.ndarray, float]:
        return model, self.gain(model)
