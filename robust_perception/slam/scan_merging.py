"""Several LiDARs as one: their clouds of one period become a scan in the first one's frame."""

from collections import deque
from functools import partial

import numpy as np

from robust_perception.errors import InputError
from robust_perception.geometry.frame_tree import SECOND, FrameTree, MissingTransform
from robust_perception.geometry.poses import transform
from robust_perception.scans.preparation import kept, real_returns, usable_points
from robust_perception.scans.settings import ScanSettings
from robust_perception.slam.measurements import DerivedScan, LidarScan

# The clouds of one period have stamps closer than the first. In one topic and frame they are closer than the
# second, and share less than the third of their directions.
_PERIOD, MOMENT, _SHARED_VIEW = 95 * SECOND // 1000, SECOND // 50, 0.3
_SECTORS, _SAMPLE = 24, 500
# A sensor is waited for until it has missed so many periods.
_MEMORY = 5


class ScanMerger:
    """A lone sensor's scans pass at once. A cloud of a sensor that was not yet known is passed over."""

    def __init__(self) -> None:
        self.merged = 0
        """How many clouds have gone into another's scan."""
        self.incomplete = 0
        """How many periods have lacked a sensor that an earlier one had."""
        self._period: list[LidarScan] = []
        self._given, self._frame, self._last_frame, self._most = True, '', '', 1
        self._counts = deque([1], maxlen=_MEMORY)

    def add(self, scan: LidarScan, frames: FrameTree, settings: ScanSettings) -> list[LidarScan]:
        ready = []
        if not all(_go_together(scan, each) for each in self._period):
            ready = self.flush(frames, settings)
            self._counts.append(len(self._period))
            self._most = max(self._most, len(self._period))
            self.incomplete += len(self._period) < self._most
            self._period, self._last_frame = [], self._period[0].frame
        self._given &= bool(self._period)
        self.merged += bool(self._period)
        self._period.append(scan)
        # A stray cloud must not give its frame to all later scans.
        own = [each.frame for each in self._period]
        if len(own) > 1 and not self._frame and len({frames.ancestors(each)[-1] for each in own}) == 1:
            self._frame = self._last_frame if self._last_frame in own else own[0]
        return ready + (self.flush(frames, settings) if len(self._period) >= max(self._counts) else [])

    def flush(self, frames: FrameTree, settings: ScanSettings) -> list[LidarScan]:
        """What has come of the latest period, unless that was given already."""
        parts, given, self._given = self._period.copy(), self._given, True
        if given or (len(parts) == 1 and self._frame in ('', parts[0].frame)):
            return [] if given else parts
        stamp, frame = min(each.stamp for each in parts), self._frame or parts[0].frame
        return [
            DerivedScan(
                stamp,
                frame,
                parts[-1].arrival,
                partial(_merge, parts, stamp, frame, frames, settings),
                partial(_intensities, parts, settings),
                parts,
            )
        ]


def _go_together(scan: LidarScan, other: LidarScan) -> bool:
    apart = abs(scan.stamp - other.stamp)
    if (scan.topic, scan.frame) != (other.topic, other.frame):
        return apart < _PERIOD and bool(scan.frame and other.frame)
    try:
        return apart < MOMENT and np.minimum(_view(scan), _view(other)).sum() < _SHARED_VIEW
    except InputError:  # The stage that uses it says so.
        return False


def _view(scan: LidarScan) -> np.ndarray:
    """The share of its points in each sector, above the horizon and below."""
    points = scan.points[:: 1 + len(scan.points) // _SAMPLE]
    x, y, z = points[usable_points(points)].T
    if not len(x):
        raise InputError('it is empty')
    sectors = (np.arctan2(y, x) / (2 * np.pi) % 1 * _SECTORS).astype(int) % _SECTORS + _SECTORS * (z > 0)
    return np.bincount(sectors, minlength=2 * _SECTORS) / len(x)


def _intensities(parts: list[LidarScan], settings: ScanSettings) -> np.ndarray | None:
    if all(each.intensities is None for each in parts):
        return None
    values = (np.zeros(len(each.points)) if each.intensities is None else each.intensities for each in parts)
    return np.concatenate(
        [v[real_returns(each.points, settings)] for v, each in zip(values, parts, strict=True)]
    )


def _merge(
    parts: list[LidarScan], stamp: int, frame: str, frames: FrameTree, settings: ScanSettings
) -> tuple[np.ndarray, np.ndarray | None]:
    """Misses and ranges are each sensor's own, so they are dealt with before its points are moved."""
    points, times = [], []
    for each in parts:
        try:
            mounting = frames.lookup(frame, each.frame, each.stamp)
        except MissingTransform as error:
            raise InputError(f'the clouds of several LiDARs cannot be merged: {error}') from None
        mask, late = real_returns(each.points, settings), (each.stamp - stamp) / SECOND
        points.append(transform(mounting, kept(each.points, mask)))
        times.append(late + (np.zeros(len(points[-1])) if each.times is None else kept(each.times, mask)))
    seconds = np.concatenate(times)
    return np.vstack(points), seconds if len(seconds) and np.ptp(seconds) else None
