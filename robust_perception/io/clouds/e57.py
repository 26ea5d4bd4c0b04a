"""E57 files, through pye57's binding of libE57Format. One file may hold many scans."""

import os
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from robust_perception.dependencies import required
from robust_perception.errors import InputError
from robust_perception.geometry.poses import make_pose, transform
from robust_perception.io.optional_readers import blaming_the_file
from robust_perception.io.records import require_bytes, stack_axes
from robust_perception.limits import check_count

_CHUNK = 1_000_000
_HEADER_SIZE = 48
_SYSTEMS = {
    'cartesian': ('cartesianX', 'cartesianY', 'cartesianZ'),
    'spherical': ('sphericalRange', 'sphericalAzimuth', 'sphericalElevation'),
}


def read_e57(path: Path, head: bytes) -> np.ndarray:
    """All scans, each moved by its pose into the file's frame. `head` is the start of the file."""
    with _opened(path, head) as file:
        check_count('it', sum(scan['points'].childCount() for scan in _scans(file)), 'points')
        scans = [transform(_pose(scan), _points(file, scan)) for scan in _scans(file)]
    return np.concatenate([np.empty((0, 3)), *scans])


def count_e57_scans(path: Path, head: bytes) -> int:
    with _opened(path, head) as file:
        return len(_scans(file))


def read_e57_scan(path: Path, head: bytes, index: int) -> np.ndarray:
    """One scan in its sensor's frame."""
    with _opened(path, head) as file:
        scans = _scans(file)
        return _points(file, scans[index]) if index < len(scans) else np.empty((0, 3))


def _library() -> Any:
    return required('pye57', 'E57 files').libe57


@contextmanager
def _opened(path: Path, head: bytes) -> Iterator[Any]:
    if not head.startswith(b'ASTM-E57'):
        raise InputError('it is not an E57 file: it does not start with ASTM-E57')
    size = path.stat().st_size
    require_bytes(size, _HEADER_SIZE, 'the fields of its header')
    require_bytes(size, struct.unpack_from('<Q', head, 16)[0], 'its scans')
    library = _library()
    with blaming_the_file():
        file = library.ImageFile(os.fsencode(path), 'r')
        try:
            yield file
        finally:
            file.close()


def _scans(file: Any) -> list[Any]:
    root = file.root()
    return [root['data3D'][index] for index in range(len(root['data3D']))] if root.isDefined('data3D') else []


def _pose(scan: Any) -> np.ndarray:
    """By name: writers differ in the order of a quaternion's parts."""

    def part(name: str, absent: dict[str, float]) -> np.ndarray:
        if not (scan.isDefined('pose') and scan['pose'].isDefined(name)):
            return np.array(list(absent.values()))
        nodes = [scan['pose'][name][axis] for axis in absent]
        return np.array([getattr(node, 'scaledValue', node.value)() for node in nodes], float)

    quaternion = part('rotation', {'x': 0.0, 'y': 0.0, 'z': 0.0, 'w': 1.0})
    translation = part('translation', {'x': 0.0, 'y': 0.0, 'z': 0.0})
    if not (np.isfinite([*quaternion, *translation]).all() and quaternion.any()):
        raise InputError(f'a scan has no valid pose: rotation {quaternion}, translation {translation}')
    return make_pose(Rotation.from_quat(quaternion).as_matrix(), translation)


def _points(file: Any, scan: Any) -> np.ndarray:
    """NaN where the scanner had no return."""
    records = scan['points']
    check_count('a scan', records.childCount(), 'points')
    fields = _library().StructureNode(records.prototype())
    system = next((name for name, axes in _SYSTEMS.items() if all(map(fields.isDefined, axes))), None)
    if system is None:
        raise InputError('a scan has neither cartesian nor spherical coordinates')
    state = f'{system}InvalidState'
    names = [*_SYSTEMS[system], *[state] * fields.isDefined(state)]
    chunks = [np.empty((0, 3))]
    for columns in _chunks(file, records, names):
        points = stack_axes(columns[:3] if system == 'cartesian' else _cartesian(*columns[:3]))
        # A zero is a missing return too, and would no longer look like one once it is moved.
        points[~points.any(axis=1) | (columns[3] != 0 if state in names else False)] = np.nan
        chunks.append(points)
    points = np.concatenate(chunks)
    if len(points) != records.childCount():
        raise InputError(f'a scan declares {records.childCount()} points, and holds {len(points)}')
    return points


def _chunks(file: Any, records: Any, names: list[str]) -> Iterator[list[np.ndarray]]:
    """The fields' values, scaled. Each chunk overwrites the last."""
    capacity, library = min(_CHUNK, records.childCount()), _library()
    if capacity <= 0:
        return
    columns, buffers = [np.empty(capacity) for _ in names], library.VectorSourceDestBuffer()
    for name, column in zip(names, columns, strict=True):
        buffers.append(library.SourceDestBuffer(file, name, column, capacity, True, True))
    reader = records.reader(buffers)
    try:
        while count := reader.read():
            yield [column[:count] for column in columns]
    finally:
        reader.close()


def _cartesian(ranges: np.ndarray, azimuths: np.ndarray, elevations: np.ndarray) -> list[np.ndarray]:
    with np.errstate(invalid='ignore'):
        level = ranges * np.cos(elevations)
        return [level * np.cos(azimuths), level * np.sin(azimuths), ranges * np.sin(elevations)]
