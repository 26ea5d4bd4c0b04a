"""The triangles of an OBJ, PLY or STL file.

Open3D reads PLY only: it rounds OBJ and text STL to float32, and skips an OBJ's polygons.
"""

import re
from pathlib import Path
from types import ModuleType

import numpy as np

from robust_perception.arrays import finite_rows
from robust_perception.errors import InputError
from robust_perception.io.files import FilePath, naming_failures, read_bytes
from robust_perception.io.ply import parse_ply
from robust_perception.io.text import excerpt, to_narrow

_EXTENSIONS = ('.obj', '.ply', '.stl')
_STL_HEADER = 84
_STL_FACET = np.dtype([('normal', '<f4', 3), ('corners', '<f4', (3, 3)), ('attribute', '<u2')])


def read_mesh(path: FilePath) -> tuple[np.ndarray, np.ndarray]:
    """Distinct vertices, and three of their numbers for each distinct triangle that has an area."""
    with naming_failures('read', path):
        data, extension = read_bytes(path), Path(path).suffix.lower()
        if extension not in _EXTENSIONS:
            raise InputError(f'a mesh must be one of {" ".join(_EXTENSIONS)}')
        if extension == '.ply':
            vertices, faces = _read_ply(path, data)
        else:
            vertices, faces = _parse_obj(data) if extension == '.obj' else _parse_stl(data)
        if not len(faces):
            raise InputError('it holds no faces, so it is not a mesh')
        if faces.min() < 0 or faces.max() >= len(vertices):
            raise InputError(f'a face names a vertex that is not among its {len(vertices)}')
        corners = vertices[faces].reshape(-1, 3)
        if not finite_rows(corners).all():
            raise InputError('a vertex is not finite')
        # Files repeat a vertex at each seam, and STL for each face, which would hide the edges between faces.
        vertices, numbers = np.unique(corners, axis=0, return_inverse=True)
        faces = np.unique(np.sort(numbers.reshape(-1, 3), axis=1), axis=0)
        sides = vertices[faces[:, 1:]] - vertices[faces[:, :1]]
        areas = np.linalg.norm(np.cross(sides[:, 0], sides[:, 1]), axis=1)
        faces = faces[areas > 1e-9 * np.sum(sides**2, axis=(1, 2))]
        if not len(faces):
            raise InputError('none of its faces has an area')
        return vertices, faces


def import_open3d() -> ModuleType:
    try:
        import open3d
    except (ImportError, OSError) as error:
        raise InputError(f'meshes need Open3D, which `make setup` installs: {error}') from None
    return open3d


def _read_ply(path: FilePath, data: bytes) -> tuple[np.ndarray, np.ndarray]:
    parse_ply(data)  # Open3D would print a warning about a damaged file, and return a part of it.
    open3d = import_open3d()
    with open3d.utility.VerbosityContextManager(open3d.utility.VerbosityLevel.Error):
        mesh = open3d.io.read_triangle_mesh(str(Path(path)))
    return np.array(mesh.vertices), np.array(mesh.triangles)


def _parse_obj(data: bytes) -> tuple[np.ndarray, np.ndarray]:
    """A polygon is cut into a fan, which is right if it is convex."""
    vertices: list[tuple[float, ...]] = []
    faces: list[tuple[int, ...]] = []
    for line in re.sub(rb'\\\r?\n', b' ', to_narrow(data)).splitlines():
        words = line.partition(b'#')[0].split()
        try:
            if words[:1] == [b'v']:
                x, y, z = map(float, words[1:4])
                vertices.append((x, y, z))
            elif words[:1] == [b'f']:
                numbers = [int(word.partition(b'/')[0]) for word in words[1:]]
                first, *rest = (each - 1 if each >= 0 else len(vertices) + each for each in numbers)
                faces += [(first, rest[k - 1], rest[k]) for k in range(1, len(rest))]
        except ValueError:
            raise InputError(f'the line {excerpt(line.decode(errors="replace"))} is malformed') from None
    return np.array(vertices), np.array(faces)


def _parse_stl(data: bytes) -> tuple[np.ndarray, np.ndarray]:
    """A binary file may begin with "solid" too, so its size tells the two kinds apart."""
    count = int.from_bytes(data[_STL_HEADER - 4 : _STL_HEADER], 'little')
    if 0 <= len(data) - _STL_HEADER - count * _STL_FACET.itemsize < _STL_FACET.itemsize:
        vertices = np.frombuffer(data, _STL_FACET, count, _STL_HEADER)['corners'].astype(float)
    elif b'endsolid' in (text := to_narrow(data).lower()):
        try:
            words = re.findall(rb'^\s*vertex\s+(\S+)\s+(\S+)\s+(\S+)', text, re.MULTILINE)
            vertices = np.array(words, float).reshape(-1, 3, 3)
        except ValueError:
            raise InputError('a facet does not have three vertices of three numbers') from None
    else:
        raise InputError('it is truncated, or not an STL file')
    return vertices.reshape(-1, 3), np.arange(3 * len(vertices)).reshape(-1, 3)
