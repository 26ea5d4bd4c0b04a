"""The triangles of an OBJ, PLY or STL file.

Open3D rounds OBJ and text STL to float32, skips an OBJ's polygons, and misreads a PLY with mixed line ends.
"""

import re
from pathlib import Path

import numpy as np

from robust_perception.arrays import finite_rows
from robust_perception.errors import InputError
from robust_perception.io.clouds.ply import parse_ply_mesh
from robust_perception.io.files import FilePath, naming_failures, read_bytes
from robust_perception.io.meshes.polygons import triangulate
from robust_perception.io.records import stack_axes
from robust_perception.io.text import Lines, excerpt, to_narrow, with_decimal_points

_STL_HEADER = 84
_STL_FACET = np.dtype([('normal', '<f4', 3), ('corners', '<f4', (3, 3)), ('attribute', '<u2')])


def read_mesh(path: FilePath) -> tuple[np.ndarray, np.ndarray]:
    """Distinct vertices, and three of their numbers for each distinct triangle that has an area."""
    with naming_failures('read', path):
        data, extension = read_bytes(path), Path(path).suffix.lower()
        if extension not in _PARSERS:
            raise InputError(f'a mesh must be one of {" ".join(_PARSERS)}')
        corners = _PARSERS[extension](data)
        if not len(corners):
            raise InputError('it holds no faces, so it is not a mesh')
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


def _parse_obj(data: bytes) -> np.ndarray:
    vertices, polygons = [], []
    for line in Lines(with_decimal_points(re.sub(rb'\\\r?\n|#[^\r\n]*', b' ', to_narrow(data)))):
        words = line.split()
        try:
            if words[:1] == ['v']:
                x, y, z = map(float, words[1:4])
                vertices.append((x, y, z))
            elif words[:1] == ['f']:
                numbers = [int(word.partition('/')[0]) for word in words[1:]]
                polygons.append([each - 1 if each >= 0 else len(vertices) + each for each in numbers])
        except ValueError:
            raise InputError(f'the line {excerpt(line)} is malformed') from None
    return triangulate(np.reshape(vertices, (-1, 3)), polygons)


def _parse_stl(data: bytes) -> np.ndarray:
    """Three corners a face. A binary file may begin with "solid" too, so its size tells the kinds apart."""
    count = int.from_bytes(data[_STL_HEADER - 4 : _STL_HEADER], 'little')
    if 0 <= len(data) - _STL_HEADER - count * _STL_FACET.itemsize < _STL_FACET.itemsize:
        return stack_axes(
            list(np.frombuffer(data, _STL_FACET, count, _STL_HEADER)['corners'].transpose(2, 0, 1))
        )
    if b'endsolid' not in (text := to_narrow(data).lower()):
        raise InputError('it is truncated, or not an STL file')
    rows = (line.split() for line in Lines(with_decimal_points(text)))
    corners = [words[1:] for words in rows if words[:1] == ['vertex']]
    try:
        return (
            np.array([(float(x), float(y), float(z)) for x, y, z in corners]).reshape(-1, 3, 3).reshape(-1, 3)
        )
    except ValueError:
        raise InputError('a facet does not have three vertices of three numbers') from None


_PARSERS = {'.obj': _parse_obj, '.ply': lambda data: triangulate(*parse_ply_mesh(data)), '.stl': _parse_stl}
