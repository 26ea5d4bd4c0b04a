"""The mesh and shape experiments of Antonante et al., Outlier-Robust Estimation, section VII.

Mesh: the paper gives sigma as 0.05 of the mesh's diameter, and also a bound of 0.0128, which is a sigma of
0.0038. Both hold only for a mesh 0.076 across, on which the bound would span a sixth of the object. So the
bound is kept, on a mesh of diameter 1, and `diameter=0.076` gives the literal reading. PASCAL+'s aeroplane-2
is not available. The default, Spot, is a curved model like it.

Shape: FG3DCar's cars of 256 points are not available. 256 vertices of Spot, a cow of diameter 1, stand in
for them, seen at a scale of 0.5 to 2 with the paper's sigma as the keypoints' noise.
"""

from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.spatial import ConvexHull
from scipy.spatial.distance import pdist
from scipy.spatial.transform import Rotation

from robust_perception.geometry.poses import inverse, make_pose, transform

MESH_SIGMA, MESH_BOUND = 0.0038, 0.0128
SHAPE_SIGMA, SHAPE_BOUND = 0.0032, 0.0096
MESHES = ('spot.obj', 'stanford-bunny.obj', 'fandisk.obj')
MESH_KINDS = np.repeat([0, 1, 2], [40, 80, 80])
SHAPE_POINTS = 256


class Case(NamedTuple):
    rows: np.ndarray
    model: np.ndarray
    true: np.ndarray
    noise_bound: float


def mesh_case(data: Path, seed: int, outliers: float, mesh: str = MESHES[0], diameter: float = 1.0) -> Case:
    """40 point, 80 line and 80 plane matches. In a wrong one, the point is from elsewhere on the mesh."""
    random, count = np.random.default_rng(seed), len(MESH_KINDS)
    vertices, faces = _unit_mesh(data / 'meshes' / mesh)
    corners, elsewhere = diameter * vertices[faces[random.choice(len(faces), (2, count), replace=False)]]
    # One, two or three corners of a triangle span a vertex, an edge or a face.
    shares = random.exponential(size=(count, 3)) * (np.arange(3) <= MESH_KINDS[:, None])
    shares /= shares.sum(axis=1, keepdims=True)
    true = _true_mask(random, count, outliers)
    points = np.einsum('nk,nkj->nj', shares, np.where(true[:, None, None], corners, elsewhere))

    edges = corners[:, 1] - corners[:, 0]
    directions = np.where(MESH_KINDS[:, None] == 2, np.cross(edges, corners[:, 2] - corners[:, 0]), edges)
    directions *= (MESH_KINDS[:, None] > 0) / np.linalg.norm(directions, axis=1, keepdims=True)
    pose = make_pose(_rotation(random), random.uniform(-diameter, diameter, 3))
    source = transform(inverse(pose), points) + random.normal(0, MESH_SIGMA, (count, 3))
    return Case(np.column_stack([source, corners[:, 0], directions, MESH_KINDS]), pose, true, MESH_BOUND)


def shape_case(data: Path, seed: int, outliers: float) -> Case:
    """In a wrong match, the keypoint is that of another point of the shape."""
    random = np.random.default_rng(seed)
    vertices = _unit_mesh(data / 'meshes' / 'spot.obj')[0]
    points = vertices[random.choice(len(vertices), SHAPE_POINTS, replace=False)]
    model = make_pose(random.uniform(0.5, 2) * _rotation(random), np.append(random.uniform(-1, 1, 2), 0))
    true = _true_mask(random, SHAPE_POINTS, outliers)
    seen = (np.arange(SHAPE_POINTS) + ~true * random.integers(1, SHAPE_POINTS, SHAPE_POINTS)) % SHAPE_POINTS
    keypoints = transform(model, points[seen])[:, :2] + random.normal(0, SHAPE_SIGMA, (SHAPE_POINTS, 2))
    return Case(np.hstack([keypoints, points]), model, true, SHAPE_BOUND)


def _true_mask(random: np.random.Generator, count: int, outliers: float) -> np.ndarray:
    return random.permutation(count) >= round(outliers * count)


def _rotation(random: np.random.Generator) -> np.ndarray:
    return Rotation.from_quat(random.normal(size=4)).as_matrix()


@cache
def _unit_mesh(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """An OBJ file's vertices, centred and with a diameter of 1, and its triangles."""
    lines = [line.split() for line in path.read_text().splitlines()]
    vertices = np.array([line[1:4] for line in lines if line[:1] == ['v']], float)
    faces = np.array([[each.split('/')[0] for each in line[1:4]] for line in lines if line[:1] == ['f']], int)
    diameter = pdist(vertices[ConvexHull(vertices).vertices]).max()
    return (vertices - vertices.mean(axis=0)) / diameter, faces - 1
