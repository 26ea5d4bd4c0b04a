"""From files to prepared scans. Each raw cloud is downsampled as soon as it is read, and then let go."""

import hashlib
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from robust_perception.errors import InputError
from robust_perception.geometry.poses import UP, transform
from robust_perception.io.clouds.reader import read_scan
from robust_perception.io.files import naming_failures
from robust_perception.scans.downsampling import downsample
from robust_perception.scans.preparation import choose_voxel, usable_points
from robust_perception.scans.scan import Scan
from robust_perception.scans.settings import ScanSettings
from robust_perception.scans.usability import too_few_points, unusable
from robust_perception.survey.sources import ScanSource
from robust_perception.survey.store import Store

CELLS_PER_VOXEL = 4
"""Clouds are kept, and merged, this much finer than they are registered."""

_CHUNK = 1_000_000
# From the cloud's middle, in its half-widths. A depth camera stands outside what it sees.
_FARTHEST_SENSOR = 3.0
# A chosen voxel is one of these times a power of ten, so that one scan more seldom voids the stored pairs.
_ROUND_VOXELS = np.array([1, 1.25, 1.6, 2, 2.5, 3.2, 4, 5, 6.3, 8, 10])


class DownsampledCloud(NamedTuple):
    content: str
    """Identifies what was read."""
    voxel: float
    """The one that it was downsampled for."""
    points: np.ndarray


@dataclass(frozen=True, eq=False)
class Station:
    source: ScanSource
    cloud: DownsampledCloud
    scan: Scan

    @property
    def position(self) -> np.ndarray:
        """Of the sensor, or of the cloud's middle where the frame's origin is no place to stand."""
        return np.zeros(3) if self._origin_is_near else self.scan.surface.origin

    @property
    def shows_empty_space(self) -> bool:
        """A georeferenced cloud can pass for one view from its distant origin."""
        return self._origin_is_near and self.scan.has_view

    @property
    def _origin_is_near(self) -> bool:
        surface = self.scan.surface
        reach = surface.voxel * np.abs(surface.points).max()
        return bool(np.linalg.norm(surface.origin) < _FARTHEST_SENSOR * reach)


class StationLoader:
    """Its methods raise `Unusable` for a fault of the scan, and `InputError` for one of the store."""

    def __init__(self, settings: ScanSettings, store: Store) -> None:
        self._settings, self._store = settings, store
        self._hashes: dict[tuple[Path, int, int], str] = {}

    def cloud(self, source: ScanSource, voxel: float) -> DownsampledCloud:
        """A `voxel` of 0 lets the cloud choose."""
        content = self._content(source)
        key = ['cloud', content, voxel, self._settings.min_range, self._settings.max_range]
        if stored := self._store.get(key):
            return DownsampledCloud(content, float(stored[0]), stored[1].reshape(-1, 3))
        try:
            points = read_scan(source.path, source.part)
        except InputError as error:
            raise Unusable(error) from None
        if self._content(source) != content:
            raise Unusable('the file changed while it was read')
        points = points[usable_points(points, self._settings)]
        if refusal := too_few_points(points, 'scan', settings=self._settings):
            raise Unusable(refusal.reason)
        voxel = voxel or choose_voxel(points)
        points = downsampled(np.array_split(points, 1 + len(points) // _CHUNK), voxel / CELLS_PER_VOXEL)
        self._store.put(key, repr(voxel), points)
        return DownsampledCloud(content, voxel, points)

    def station(self, source: ScanSource, cloud: DownsampledCloud, voxel: float) -> Station:
        if cloud.voxel / CELLS_PER_VOXEL > voxel / 2:  # A wide scan among narrow ones.
            cloud = self.cloud(source, voxel)
        scan = Scan(cloud.points, voxel)
        if refusal := unusable(scan, 'scan'):
            raise Unusable(refusal.reason)
        if scan.up is None and self._settings.levelling == 'auto':  # The scene shows no vertical.
            scan.up = UP
        return Station(source, cloud, scan)

    def _content(self, source: ScanSource) -> str:
        path = source.path
        try:
            with naming_failures('read', path):
                status = path.stat()
                state = path, status.st_size, status.st_mtime_ns
                if state not in self._hashes:
                    self._hashes[state] = _hash(path) if path.is_file() else ''
        except InputError as error:
            raise Unusable(error) from None
        # The end of the name says how the bytes are read.
        return f'{self._hashes[state]}{"".join(path.suffixes[-2:]).lower()}#{source.part}'


class Unusable(Exception):
    """Why a scan can take no part."""


def common_voxel(clouds: list[DownsampledCloud]) -> float:
    """The median, which a scan from elsewhere does not move."""
    voxel = np.exp(np.median(np.log([cloud.voxel for cloud in clouds])))
    choices = _ROUND_VOXELS * 10 ** np.floor(np.log10(voxel))
    return float(f'{choices[np.argmin(np.abs(np.log(choices / voxel)))]:.3g}')


def merged_cloud(stations: list[Station], poses: list[np.ndarray], voxel: float) -> np.ndarray:
    moved = [transform(pose, station.cloud.points) for station, pose in zip(stations, poses, strict=True)]
    return downsampled(moved, voxel / CELLS_PER_VOXEL)


def downsampled(parts: list[np.ndarray], cell: float) -> np.ndarray:
    """A part at a time, since downsampling takes several times the memory of its input."""
    return downsample(np.concatenate([downsample(part, cell)[0] for part in parts]), cell)[0]


def _hash(path: Path) -> str:
    digest = hashlib.sha256()
    with open(path, 'rb') as stream:
        while block := stream.read(1 << 20):
            digest.update(block)
    return digest.hexdigest()
