"""The scans that stand for places, downsampled, with their place descriptors."""

from collections import OrderedDict
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from robust_perception.geometry.pose_buffer import PoseBuffer
from robust_perception.io.map_database import StoredKeyframe
from robust_perception.scans.place_descriptor import SIGNATURE_SHAPE, PlaceDescriptor, describe_place
from robust_perception.scans.scan import Scan
from robust_perception.slam.backend.growing_graph import Rows

_MOST_PREPARED = 6


class Visit(NamedTuple):
    """What the robot's own odometry says of a scan."""

    time: int
    stamp: int
    pose: np.ndarray
    """The base in the odometry frame."""
    part: int
    travel: float
    drift_bound: float
    """The way so far, and the most that odometry can have drifted on it."""
    trail: PoseBuffer
    """The odometry that led here, since the corrected path has its poses at other times."""


@dataclass(frozen=True, eq=False)
class Keyframe:
    key: str
    points: np.ndarray
    """About the sensor."""
    base_from_points: np.ndarray
    visit: Visit | None = None
    """None for another robot's, or an earlier run's."""
    intensities: np.ndarray | None = None
    trail: np.ndarray = field(default_factory=lambda: np.zeros((1, 3)))
    """Where the sensor has come from, in the frame of the points."""

    @classmethod
    def stored(cls, row: StoredKeyframe) -> 'Keyframe':
        return cls(row.key, row.points, row.base_from_points, None, row.intensities, row.trail)

    @property
    def robot(self) -> str:
        return self.key.rpartition('/')[0]


class View(NamedTuple):
    descriptor: PlaceDescriptor
    direction: np.ndarray
    """The mean direction of the points: long for a narrow sensor, and short for one that sees all round."""

    @classmethod
    def of(cls, scan: Scan) -> 'View':
        rays = scan.surface.points + scan.surface.origin / scan.surface.voxel
        return cls(describe_place(scan), (rays / (np.linalg.norm(rays, axis=1)[:, None] + 1e-9)).mean(axis=0))


class Keyframes:
    """They are known by their places in `all`, which only grows. Their views are at one voxel."""

    def __init__(self) -> None:
        self.all: list[Keyframe] = []
        self.keys: set[str] = set()
        self.voxel = 0.0
        self._forget_views()

    def __len__(self) -> int:
        return len(self.all)

    @property
    def signatures(self) -> np.ndarray:
        return self._signatures.array

    @classmethod
    def stored(cls, rows: Sequence[StoredKeyframe], voxel: float) -> 'Keyframes':
        keyframes = cls()
        keyframes.voxel = voxel
        for row in rows:
            place = keyframes.add(Keyframe.stored(row), None, None)
            if row.descriptor and row.voxel == voxel:
                plan, signature, direction = row.descriptor
                keyframes._add_view(
                    View(PlaceDescriptor(plan, signature.reshape(SIGNATURE_SHAPE)), direction)
                )
            elif voxel:
                keyframes._add_view(View.of(keyframes.scan(place)))
        return keyframes

    def describe_at(self, voxel: float) -> None:
        if voxel != self.voxel:
            self.voxel = voxel
            self._forget_views()
            for place in range(len(self)):
                self._add_view(View.of(self.scan(place)))

    def add(self, keyframe: Keyframe, scan: Scan | None, view: View | None) -> int:
        """The scan and its view are None while no voxel is known."""
        self.all.append(keyframe)
        self.keys.add(keyframe.key)
        if scan is not None and view is not None:
            self._add_view(view)
            self._keep_prepared(len(self) - 1, scan)
        return len(self) - 1

    def scan(self, place: int) -> Scan:
        scan = self._prepared.pop(place, None) or Scan(self.all[place].points, self.voxel)
        self._keep_prepared(place, scan)
        return scan

    def _forget_views(self) -> None:
        self.views: list[View] = []
        self._signatures = Rows(*SIGNATURE_SHAPE, kind=np.complex64)
        self._prepared: OrderedDict[int, Scan] = OrderedDict()

    def _add_view(self, view: View) -> None:
        self.views.append(view)
        self._signatures.append(view.descriptor.signature)

    def _keep_prepared(self, place: int, scan: Scan) -> None:
        self._prepared[place] = scan
        if len(self._prepared) > _MOST_PREPARED:
            self._prepared.popitem(last=False)
