"""Rows for the model `mesh`, from a mesh file and a cloud."""

import os
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from robust_perception.arrays import as_numbers, as_points, as_table, finite_rows
from robust_perception.dependencies import open3d
from robust_perception.errors import InputError
from robust_perception.fitting.fit import fit
from robust_perception.geometry.poses import transform
from robust_perception.io.clouds.reader import read_cloud
from robust_perception.io.files import FilePath
from robust_perception.io.meshes.reader import read_mesh
from robust_perception.problems.primitives import LINE, PLANE, POINT
from robust_perception.settings import Declaration

# A nearest point with less than this share of a triangle's corner lies on the opposite side.
_ON_SIDE = 1e-6
# The pose has settled when it moves no inlier by this share of the noise bound.
_SETTLED, _SETTLING_POINTS, _MOST_ROUNDS = 0.1, 1000, 20
_SHARP_ANGLE = Declaration(30.0, 'Faces that meet at more than this form an edge.', unit='deg', high=180)


def mesh_rows(mesh_file: FilePath, cloud: Any, pose: Any = None, *, sharp_angle: float = 30.0) -> np.ndarray:
    """A row for each point of the cloud, an (N, 3) array or a file: its nearest corner, sharp edge or face.

    `pose` is a rough 4x4 pose from the cloud to the mesh, which is improved before the last matching. The
    rows keep the cloud's own coordinates, so `fit` gives the whole pose. A point that is not finite gets NaN.
    """
    angle = np.radians(_SHARP_ANGLE.checked('sharp_angle', sharp_angle))
    if not isinstance(mesh_file, str | os.PathLike):
        raise InputError(f'mesh_file must be the name of a file, not {type(mesh_file).__name__}')
    is_file = isinstance(cloud, str | os.PathLike)
    points = read_cloud(cloud) if is_file else as_table('cloud', as_points(cloud), 'x y z')
    usable = np.flatnonzero(finite_rows(points))
    pose, (vertices, faces) = _rough_pose(pose), read_mesh(mesh_file)

    def matched(some: np.ndarray, pose: np.ndarray) -> np.ndarray:
        triangles, shares = _nearest(vertices, faces, transform(pose, some))
        targets = np.einsum('nk,nkj->nj', shares, vertices[faces[triangles]])
        return np.hstack([some, targets, _primitives(vertices, faces, triangles, shares, angle)])

    rows = np.full((len(points), 10), np.nan)
    if len(usable):
        sample = points[np.random.default_rng(0).permutation(usable)[:_SETTLING_POINTS]]
        rows[usable] = matched(points[usable], _settled(partial(matched, sample), pose))
    return rows


def _settled(rows_at: Callable[[np.ndarray], np.ndarray], pose: np.ndarray) -> np.ndarray:
    """Nearest matches agree with the pose that chose them, so one fit goes only part of the way."""
    for _ in range(_MOST_ROUNDS):
        rows = rows_at(pose)
        model, bound = (found := fit('mesh', rows, 'gnc_mint')).model, found.noise_bound
        if model is None or bound is None:
            break
        moves, pose = transform(model - pose, rows[found.inliers, :3]), model
        if np.abs(moves).max() < _SETTLED * bound:
            break
    return pose


def _rough_pose(values: Any) -> np.ndarray:
    pose = np.eye(4) if values is None else as_numbers('pose', values)
    if pose.shape != (4, 4):
        raise InputError(f'pose must have shape (4, 4), not {pose.shape}')
    turn = pose[:3, :3]
    rigid = finite_rows(pose).all() and np.allclose(turn @ turn.T, np.eye(3), atol=0.02)
    if not (rigid and np.linalg.det(turn) > 0 and np.allclose(pose[3], (0, 0, 0, 1))):
        raise InputError('pose must be a rotation and a translation, with 0 0 0 1 as its last row')
    return pose


def _nearest(vertices: np.ndarray, faces: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each point's nearest triangle, and the shares of its corners in the nearest point."""
    # Open3D works in float32, which would round UTM coordinates to half a metre.
    centre, size = vertices.mean(axis=0), np.ptp(vertices, axis=0).max()
    scene = open3d('meshes').t.geometry.RaycastingScene()
    scene.add_triangles(((vertices - centre) / size).astype(np.float32), faces.astype(np.uint32))
    found = scene.compute_closest_points(np.clip((points - centre) / size, -1e6, 1e6).astype(np.float32))
    shares = found['primitive_uvs'].numpy().astype(float)
    return found['primitive_ids'].numpy().astype(int), np.column_stack([1 - shares.sum(axis=1), shares])


def _primitives(
    vertices: np.ndarray, faces: np.ndarray, triangles: np.ndarray, shares: np.ndarray, angle: float
) -> np.ndarray:
    """A direction and a kind for each of these places on the mesh."""
    corners = vertices[faces]
    sides = _unit(np.roll(corners, -2, axis=1) - np.roll(corners, -1, axis=1))  # Each faces its corner.
    normals = _unit(np.cross(sides[:, 0], sides[:, 1]))
    sharp, edges = _sharp_edges(faces, np.cross(normals[:, None], sides), angle)
    result = np.column_stack([normals[triangles], np.full(len(triangles), PLANE)])

    touching, side = np.sum(shares > _ON_SIDE, axis=1), shares.argmin(axis=1)
    on_edge = (touching == 2) & sharp[triangles, side]
    result[on_edge, :3], result[on_edge, 3] = sides[triangles, side][on_edge], LINE

    at_vertices = _at_vertices(vertices, edges, angle)[faces[triangles, shares.argmax(axis=1)]]
    return np.where(((touching == 1) & (at_vertices[:, 3] != PLANE))[:, None], at_vertices, result)


def _sharp_edges(faces: np.ndarray, inwards: np.ndarray, angle: float) -> tuple[np.ndarray, np.ndarray]:
    """Which sides of each face are a crease or a border, and those edges' ends. Winding does not matter."""
    ends = np.sort(np.stack([np.roll(faces, -1, axis=1), np.roll(faces, -2, axis=1)], axis=2)).reshape(-1, 2)
    keys = ends[:, 0].astype(np.int64) * (faces.max() + 1) + ends[:, 1]
    _, firsts, edge_of, counts = np.unique(keys, return_index=True, return_inverse=True, return_counts=True)
    bends = np.linalg.norm([np.bincount(edge_of, each) for each in inwards.reshape(-1, 3).T], axis=0)
    sharp = (counts != 2) | (bends > 2 * np.sin(angle / 2) + 1e-9)
    return sharp[edge_of].reshape(-1, 3), ends[firsts[sharp]]


def _at_vertices(vertices: np.ndarray, edges: np.ndarray, angle: float) -> np.ndarray:
    """A vertex is a line if one sharp edge runs through it, and a point if several meet or one bends."""
    starts, stops = edges.ravel(), edges[:, ::-1].ravel()
    leaving, counts = _unit(vertices[stops] - vertices[starts]), np.bincount(starts, minlength=len(vertices))
    result, sums = np.zeros((len(vertices), 4)), np.zeros(vertices.shape)
    np.add.at(sums, starts, leaving)
    straight = (counts == 2) & (np.linalg.norm(sums, axis=1) <= 2 * np.sin(angle / 2) + 1e-9)
    result[starts, :3] = leaving * straight[starts, None]
    result[:, 3] = np.where(counts < 2, PLANE, np.where(straight, LINE, POINT))
    return result


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)
