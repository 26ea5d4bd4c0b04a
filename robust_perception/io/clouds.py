"""Point-cloud files of every supported format, behind one function."""

from pathlib import Path

import numpy as np

from robust_perception.errors import InputError
from robust_perception.io.files import FilePath, naming_failures, read_bytes
from robust_perception.io.kitti import parse_kitti
from robust_perception.io.npy import parse_npy
from robust_perception.io.pcd import parse_pcd
from robust_perception.io.ply import parse_ply
from robust_perception.io.records import AXES
from robust_perception.io.tables import parse_table

_PARSERS = {'.pcd': parse_pcd, '.ply': parse_ply, '.npy': parse_npy}
_TEXT_EXTENSIONS = ('.txt', '.xyz', '.xyzi', '.xyzn', '.xyzrgb', '.csv', '.tsv', '.pts', '.asc', '.dat')
EXTENSIONS = (*_PARSERS, '.bin', *_TEXT_EXTENSIONS)


def read_cloud(path: FilePath) -> np.ndarray:
    """The points of a file, in its order, as an (N, 3) float64 array with N at least 1.

    Non-finite points are kept. A file that cannot be read raises `InputError`.
    """
    with naming_failures('read', path):
        path = Path(path)
        extension = path.suffix.lower()
        if extension not in EXTENSIONS and path.is_file():
            raise InputError(_describe_unsupported(extension))
        data = read_bytes(path)
        if data.startswith(b'version https://git-lfs'):
            raise InputError('it is a Git LFS pointer, not the cloud: run git lfs pull')
        if extension in _PARSERS:
            points = _PARSERS[extension](data)
        elif extension == '.bin':
            points = parse_kitti(data, path.name)
        else:
            points = parse_table(data, AXES)
        if len(points) == 0:
            raise InputError('it holds no points')
        return points


def _describe_unsupported(extension: str) -> str:
    if extension in ('.las', '.laz'):
        return 'LAS and LAZ files are not supported: convert it to PLY, PCD or text'
    cause = f'the extension {extension} is unknown' if extension else 'its name has no extension'
    return f'{cause} (supported: {" ".join(EXTENSIONS)})'
