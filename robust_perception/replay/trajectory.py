"""Every odometry pose of a bag, kept on disk so that memory does not follow the bag's length."""

import tempfile
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from robust_perception.geometry.poses import make_pose
from robust_perception.io.files import naming_failures

_ROW = np.dtype([('time', 'i8'), ('values', 'f8', (2, 7))])
_CHUNK = 10_000


class Stretch(NamedTuple):
    times: np.ndarray
    poses: np.ndarray


class Trajectory:
    def __init__(self, folder: Path) -> None:
        self._folder, self.count = folder, 0
        with naming_failures('write in', folder):
            self._file = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115 - closed in close

    def close(self) -> None:
        with suppress(OSError):  # On a full disk it cannot flush what is no longer needed.
            self._file.close()

    def add(self, time: int, values: np.ndarray, own: np.ndarray | None = None) -> None:
        """x, y, z and a quaternion; and those of the robot's own odometry, if scans have corrected that.

        Setting `count` back forgets poses.
        """
        with naming_failures('write in', self._folder):
            if self._file.tell() != self.count * _ROW.itemsize:
                self._file.seek(self.count * _ROW.itemsize)
            self._file.write(np.array((time, (values, values if own is None else own)), _ROW).tobytes())
        self.count += 1

    def stretches(self, own: bool = False) -> Iterator[Stretch]:
        for start in range(0, self.count, _CHUNK):
            with naming_failures('write in', self._folder):  # Seeking flushes.
                self._file.seek(start * _ROW.itemsize)
            rows = np.frombuffer(self._file.read(min(_CHUNK, self.count - start) * _ROW.itemsize), _ROW)
            times, values = rows['time'], rows['values'][:, int(own)].copy()
            yield Stretch(times, make_pose(Rotation.from_quat(values[:, 3:]).as_matrix(), values[:, :3]))
