"""Point-cloud files of every supported format, behind one function."""

from pathlib import Path

import numpy as np

from robust_perception.errors import InputError
from robust_perception.io.e57 import count_e57_scans, read_e57, read_e57_scan
from robust_perception.io.files import FilePath, naming_failures, read_bytes
from robust_perception.io.kitti import parse_kitti
from robust_perception.io.las import read_las
from robust_perception.io.npy import parse_npy
from robust_perception.io.pcd import parse_pcd
from robust_perception.io.ply import parse_ply
from robust_perception.io.records import AXES
from robust_perception.io.tables import parse_table

_PARSERS = {'.pcd': parse_pcd, '.ply': parse_ply, '.npy': parse_npy}
# Their libraries read the file themselves, a part at a time.
_READERS = {'.las': read_las, '.laz': read_las, '.e57': read_e57}
TEXT_EXTENSIONS = ('.txt', '.xyz', '.xyzi', '.xyzn', '.xyzrgb', '.csv', '.tsv', '.pts', '.asc', '.dat')
EXTENSIONS = (*_PARSERS, *_READERS, '.bin', *TEXT_EXTENSIONS)
_HEAD = 1024


def read_cloud(path: FilePath) -> np.ndarray:
    """The points of a file, in its order, as an (N, 3) float64 array with N at least 1.

    Non-finite points are kept. A file that cannot be read raises `InputError`.
    """
    with naming_failures('read', path):
        path = Path(path)
        extension, head = path.suffix.lower(), _head(path)
        if extension in _READERS:
            points = _READERS[extension](path, head)
        elif extension in _PARSERS:
            points = _PARSERS[extension](read_bytes(path))
        elif extension == '.bin':
            points = parse_kitti(read_bytes(path), path.name)
        else:
            points = parse_table(read_bytes(path), AXES)
        return _not_empty(points)


def count_scans(path: FilePath) -> int:
    """Only an E57 file can hold more than one."""
    with naming_failures('read', path):
        path = Path(path)
        head = _head(path)
        return max(1, count_e57_scans(path, head)) if path.suffix.lower() == '.e57' else 1


def read_scan(path: FilePath, index: int) -> np.ndarray:
    """As `read_cloud`, but one of the file's scans, without the pose that the file may give it."""
    if Path(path).suffix.lower() != '.e57':
        return read_cloud(path)
    with naming_failures('read', path):
        return _not_empty(read_e57_scan(Path(path), _head(Path(path)), index))


def _head(path: Path) -> bytes:
    """The start of a file that may be a cloud."""
    if path.suffix.lower() not in EXTENSIONS and path.is_file():
        cause = (
            f'the extension {path.suffix.lower()} is unknown' if path.suffix else 'its name has no extension'
        )
        raise InputError(f'{cause} (supported: {" ".join(EXTENSIONS)})')
    if path.is_file() and path.stat().st_size:
        with open(path, 'rb') as stream:
            head = stream.read(_HEAD)
    else:
        head = read_bytes(path)  # It says what is wrong.
    if head.startswith(b'version https://git-lfs'):
        raise InputError('it is a Git LFS pointer, not the cloud: run git lfs pull')
    return head


def _not_empty(points: np.ndarray) -> np.ndarray:
    if len(points) == 0:
        raise InputError('it holds no points')
    return points
