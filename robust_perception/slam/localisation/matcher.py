"""What the filter asks of a scan and a site, whichever kind of scan it is."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from robust_perception.estimate import Refusal
from robust_perception.geometry.poses import step_between
from robust_perception.scans.alignment import Alignment
from robust_perception.slam.localisation.sites import Circle

# A pose bears out its prediction within this squared Mahalanobis distance.
_EXPECTED = 30.0


class Miss(NamedTuple):
    reason: str
    is_contradicted: bool = False
    """The scan saw through the map's surfaces. Otherwise the map may just not have this place."""
    figures: Mapping[str, float] = MappingProxyType({})


UNEXPECTED = Miss('it fits only away from where odometry puts it')


class SiteMatcher(ABC):
    SAME: np.ndarray
    """Poses closer than this are one, in voxels and radians."""
    SPREADS: tuple[np.ndarray, np.ndarray]
    """The least and the most that a prediction's deviation counts for, in voxels and radians. Beyond the
    second, ICP may have slid to a pose that only a search can confirm."""

    def __init__(self, voxel: float) -> None:
        self._units = np.repeat([voxel, 1.0], 3)

    @abstractmethod
    def tracked(self, predicted: np.ndarray, covariance: np.ndarray | None) -> Alignment | Miss:
        """Only near the prediction. With no covariance, wherever ICP ends."""

    @abstractmethod
    def around(self, pose: np.ndarray, sigma: float) -> list[Alignment] | Refusal:
        """By a search: the best pose round this one, and those that it does not beat."""

    @abstractmethod
    def anywhere(self) -> list[Alignment] | Refusal:
        """The same in the whole map, if one of them is firm."""

    @abstractmethod
    def within(self, circle: Circle) -> list[Alignment]:
        """The same in this part of it, or nothing."""

    @abstractmethod
    def with_rivals(self, near: list[Alignment]) -> list[Alignment] | Refusal:
        """As `anywhere`, with these poses and their look-alikes in the contest."""

    @abstractmethod
    def hinted(self, hint: np.ndarray) -> Alignment | None:
        """The pose that a user meant."""

    @abstractmethod
    def is_firm(self, found: Alignment) -> bool:
        """Enough for a pose that nothing predicted."""

    def is_sure(self, found: Alignment) -> bool:
        """Enough for one scan to give it."""
        return self.is_firm(found)

    @abstractmethod
    def _ranked(self, found: list[Alignment]) -> list[int]:
        """The best, and then those that it does not beat."""

    def challengers(self, held: np.ndarray, fit: Alignment | Miss) -> list[Alignment]:
        """Poses that unseat the one that is held, although no single scan has ruled that out."""
        return []

    def unbeaten(self, found: list[Alignment]) -> list[Alignment]:
        """The best first, and each pose once."""
        left: list[Alignment] = []
        for row in self._ranked(found):
            if not any(self.is_same(found[row].pose, other.pose) for other in left):
                left.append(found[row])
        return left

    def is_same(self, pose: np.ndarray, other: np.ndarray) -> bool:
        return bool((np.abs(step_between(pose, other)) < self.SAME * self._units).all())

    def _is_expected(self, pose: np.ndarray, predicted: np.ndarray, covariance: np.ndarray | None) -> bool:
        if covariance is None:
            return True
        spread = np.clip(np.sqrt(np.diag(covariance)), *(each * self._units for each in self.SPREADS))
        return bool(np.sum((step_between(predicted, pose) / spread) ** 2) < _EXPECTED)
