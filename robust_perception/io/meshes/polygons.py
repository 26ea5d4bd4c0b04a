"""Polygons cut into triangles."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from robust_perception.arrays import finite_rows
from robust_perception.errors import InputError

_MOST_CONCAVE_CORNERS = 1000


def triangulate(vertices: np.ndarray, polygons: Sequence[Sequence[int]]) -> np.ndarray:
    """Three corners a triangle. A polygon is cut into a fan, unless the fan would fold over."""
    by_size = defaultdict(list)
    for polygon in polygons:
        by_size[len(polygon)].append(polygon)
    triangles = [np.empty((0, 3), int)]
    for size in sorted(by_size.keys() - {0, 1, 2}):
        faces = np.array(by_size[size])
        if faces.min() < 0 or faces.max() >= len(vertices):
            raise InputError(f'a face names a vertex that is not among its {len(vertices)}')
        if not finite_rows(vertices[faces.ravel()]).all():
            raise InputError('a vertex is not finite')
        spokes = vertices[faces[:, 1:]] - vertices[faces[:, :1]]
        areas = np.cross(spokes[:, :-1], spokes[:, 1:])
        normals = areas.sum(axis=1)
        folds = (np.einsum('nkj,nj->nk', areas, normals) < 0).any(axis=1)
        triangles.append(faces[~folds][:, [(0, k - 1, k) for k in range(2, size)]].reshape(-1, 3))
        for face, normal in zip(faces[folds], normals[folds], strict=True):
            triangles += _ears(vertices, face, normal)
    return vertices[np.vstack(triangles).ravel()]


def _ears(vertices: np.ndarray, face: np.ndarray, normal: np.ndarray) -> Iterator[np.ndarray]:
    """Cut off, again and again, a convex corner whose triangle holds no other corner."""
    if len(face) > _MOST_CONCAVE_CORNERS:
        raise InputError(f'a concave face has {len(face)} corners: export the mesh as triangles')
    misses = 0
    while len(face) > 3:
        ear, others = vertices[face[:3]], vertices[face[3:]]
        inwards = np.cross(normal, ear[[1, 2, 0]] - ear)
        covered = (np.einsum('nkj,kj->nk', others[:, None] - ear, inwards) >= 0).all(axis=1).any()
        # A polygon that crosses itself may have no such corner.
        if ((ear[2] - ear[0]) @ inwards[0] >= 0 and not covered) or misses > len(face):
            yield face[:3]
            face, misses = np.delete(face, 1), misses * (misses > len(face))
        else:
            face, misses = np.roll(face, -1), misses + 1
    yield face
