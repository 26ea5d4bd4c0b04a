"""A map to localise in. Only the parts round the robot, or like its scan, are ever prepared."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import NamedTuple

import numpy as np

from robust_perception.errors import InputError
from robust_perception.geometry.poses import transform
from robust_perception.io.clouds.reader import read_cloud
from robust_perception.io.files import FilePath
from robust_perception.io.map_database import MapContents, is_map_database
from robust_perception.scans.map_retrieval import MapIndex
from robust_perception.scans.preparation import kept, usable_points
from robust_perception.scans.scan import Scan
from robust_perception.scans.usability import too_few_points
from robust_perception.slam.map.keyframes import Keyframes, View
from robust_perception.slam.map.run_log import read_map, voxel_of
from robust_perception.slam.odometry.raw_cloud import RawCloud, Reference
from robust_perception.slam.places.retrieval import REACH, propose

# In voxels: how far a scan is taken to reach at most, and how far the robot moves before a new submap.
_FARTHEST, _SLACK = 250.0, 40.0
_MOST_SUBMAPS, _MOST_PLACES = 8, 6
# A cloud no wider than so many submaps is searched whole.
_SMALL = 2.0
# A place is a rival of the best one with this share of its similarity.
_RIVAL = 0.7
_MOST_SHOWN = 500_000


class _Submap(NamedTuple):
    centre: np.ndarray
    radius: float
    scan: Scan


class Site(ABC):
    voxel = 0.0
    """That which it was made at, if that is known."""

    def __init__(self) -> None:
        self._submaps: list[_Submap] = []

    @property
    @abstractmethod
    def reference(self) -> Reference:
        """Its points, to be shown."""

    @abstractmethod
    def places_like(self, scan: Scan, cloud: np.ndarray) -> list[list[np.ndarray]]:
        """Positions to search round. Those of one list compete, and the next list is for when all fail."""

    @abstractmethod
    def _within(self, centre: np.ndarray, radius: float) -> np.ndarray:
        """Its points, at any height."""

    def around(self, position: np.ndarray, scan: Scan) -> Scan | None:
        """What the scan could meet there. None off the map."""
        voxel, reach = scan.surface.voxel, _reach(scan)
        for each in self._submaps:
            is_inside = np.linalg.norm(position[:2] - each.centre) + reach <= each.radius
            if is_inside and each.scan.surface.voxel == voxel:
                break
        else:
            radius = self._radius(reach + _SLACK * voxel)
            if too_few_points(points := self._within(position[:2], radius), 'map'):
                return None
            each = _Submap(position[:2], radius, Scan(points, voxel, one_view=False))
        self._submaps = [each, *(other for other in self._submaps if other is not each)][:_MOST_SUBMAPS]
        return each.scan

    def _radius(self, wanted: float) -> float:
        return wanted


class CloudSite(Site):
    """Points, and no more."""

    def __init__(self, points: np.ndarray) -> None:
        super().__init__()
        self._reference, self._points = (
            Reference(RawCloud(points, is_map=True)),
            kept(points, usable_points(points)),
        )
        if refusal := too_few_points(self._points, 'map'):  # It must not take the place of a good one.
            raise InputError(refusal.reason)
        sample = self._points[:: 1 + len(self._points) // 10_000]
        self._width = float(np.ptp(np.percentile(sample[:, :2], (1, 99), axis=0), axis=0).max())
        self._index: tuple[float, MapIndex] | None = None

    @property
    def reference(self) -> Reference:
        return self._reference

    def places_like(self, scan: Scan, cloud: np.ndarray) -> list[list[np.ndarray]]:
        voxel = scan.surface.voxel
        if self._radius(_reach(scan) + _SLACK * voxel) == np.inf:
            return [[self._points[0]]]
        if not self._index or self._index[0] != voxel:
            self._index = voxel, MapIndex(self._points, voxel)
        return [self._index[1].places_like(scan, _MOST_PLACES)]

    def _radius(self, wanted: float) -> float:
        return np.inf if self._width < _SMALL * 2 * wanted else wanted

    def _within(self, centre: np.ndarray, radius: float) -> np.ndarray:
        return _cropped(self._points, centre, radius)


class KeyframeSite(Site):
    """A map database."""

    def __init__(self, contents: MapContents) -> None:
        super().__init__()
        self.contents, self.voxel = contents, voxel_of(contents)
        placed = [each for each in contents.keyframes if each.key in contents.poses]
        if not placed or not self.voxel:
            raise InputError('the map has no keyframe with a pose')
        self._keyframes = Keyframes.stored(placed, self.voxel)
        self._poses = np.array([contents.poses[each.key] @ each.base_from_points for each in placed])

    @cached_property
    def reference(self) -> Reference:
        step = 1 + sum(len(each.points) for each in self._keyframes.all) // _MOST_SHOWN
        clouds = [
            transform(pose, each.points[::step])
            for pose, each in zip(self._poses, self._keyframes.all, strict=True)
        ]
        return Reference(RawCloud(np.vstack(clouds), is_map=True))

    def places_like(self, scan: Scan, cloud: np.ndarray) -> list[list[np.ndarray]]:
        view = View.of(scan if scan.surface.voxel == self.voxel else Scan(cloud, self.voxel, scan.gravity_up))
        proposals = propose(view, self._keyframes, list(range(len(self._keyframes))), {}, 0.0)
        rivals: list[np.ndarray] = []
        others: list[np.ndarray] = []
        for place, (score, _) in proposals:
            position = self._poses[place, :3, 3]
            if all(np.linalg.norm(position - each) > REACH / 2 * self.voxel for each in rivals + others):
                (rivals if score >= _RIVAL * proposals[0].similarity.score else others).append(position)
        return [rivals, others[:2]]

    def _within(self, centre: np.ndarray, radius: float) -> np.ndarray:
        near = np.flatnonzero(np.linalg.norm(self._poses[:, :2, 3] - centre, axis=1) < radius)
        clouds = [
            _cropped(transform(self._poses[k], self._keyframes.all[k].points), centre, radius) for k in near
        ]
        return np.vstack([np.empty((0, 3)), *clouds])


def read_site(path: FilePath) -> Site:
    return KeyframeSite(read_map(path)) if is_map_database(path) else CloudSite(read_cloud(path))


def _cropped(points: np.ndarray, centre: np.ndarray, radius: float) -> np.ndarray:
    return kept(points, (points[:, 0] - centre[0]) ** 2 + (points[:, 1] - centre[1]) ** 2 < radius**2)


def _reach(scan: Scan) -> float:
    surface = scan.surface
    ranges = np.linalg.norm(surface.points[surface.sample(500)] + surface.origin / surface.voxel, axis=1)
    return min(float(np.percentile(ranges, 97)), _FARTHEST) * surface.voxel
