"""One trial of each of the papers' experiments: an input, and whether an answer to it is right."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import pdist
from scipy.spatial.transform import Rotation
from scipy.special import chdtri

import robust_perception as rp
from benchmarks.matches import Generated
from benchmarks.paper_setups import MESHES, Case, mesh_case, shape_case
from benchmarks.real_graphs import aligned_error, least_squares, spoiled
from benchmarks.two_view_scenes import CAMERA, views
from robust_perception.geometry.poses import inverse, make_pose, pose_error, transform

_BUNNY_POINTS, _BUNNY_NOISE = 453, 2.5e-4
_VIEW_POINTS, _PIXEL_NOISE = 200, 0.5
_SPHERE_POSES = 400


class Trial(NamedTuple):
    solve: Callable[..., rp.Estimate]
    is_right: Callable[[np.ndarray], bool]
    noise_bound: float
    noise_range: tuple[float, float] = (0.0, 0.0)
    """What the paper tells its minimally tuned methods, if anything."""


def _bound(deviation: float, dims: int) -> float:
    return float(deviation * np.sqrt(chdtri(dims, 0.01)))


@cache
def _bunny_points(data: Path) -> np.ndarray:
    """Centred, with a diameter of 1."""
    points = rp.read_cloud(data / 'meshes/bun_zipper_res3.ply')
    points = np.random.default_rng(0).permutation(points)[:_BUNNY_POINTS]
    return (points - points.mean(axis=0)) / pdist(points).max()


def bunny(data: Path, seed: int, outliers: float, box_moves: bool = True) -> Trial:
    """Tzoumas et al., VI-A. A wrong target lies anywhere in the bunny's bounding box."""
    random, source = np.random.default_rng(seed), _bunny_points(data)
    pose = make_pose(Rotation.from_quat(random.normal(size=4)).as_matrix(), random.uniform(-1, 1, 3))
    true = random.permutation(len(source)) >= round(outliers * len(source))
    target = random.uniform(source.min(axis=0), source.max(axis=0), source.shape)
    target = target if box_moves else transform(inverse(pose), target)
    target[true] = source[true] + random.normal(0, _BUNNY_NOISE, (true.sum(), 3))
    matches = Generated(np.hstack([source, transform(pose, target)]), pose, true)
    bound = _bound(_BUNNY_NOISE, 3)
    return Trial(partial(rp.fit, 'rigid', matches.rows), lambda it: matches.displacement(it) < bound, bound)


def mesh(data: Path, seed: int, outliers: float, file: str = MESHES[0]) -> Trial:
    case = mesh_case(data, seed, outliers, file)
    return _aligning_trial('mesh', case, case.rows[:, :3], 3)


def shape(data: Path, seed: int, outliers: float) -> Trial:
    case = shape_case(data, seed, outliers)
    return _aligning_trial('shape', case, case.rows[:, 2:], 2)


def _aligning_trial(name: str, case: Case, points: np.ndarray, axes: int) -> Trial:
    def is_right(model: np.ndarray) -> bool:
        errors = (transform(model, points) - transform(case.model, points))[:, :axes]
        return bool(np.mean(np.sum(errors**2, axis=1)) < case.noise_bound**2)

    bound = case.noise_bound
    return Trial(partial(rp.fit, name, case.rows), is_right, bound, (bound / 3, 3 * bound))


def two_views(_: Path, seed: int, outliers: float) -> Trial:
    """Tzoumas et al., VI-B: a second camera placed at random, and points that both see."""
    scene = views(seed, 10 * _VIEW_POINTS, 0.5, _PIXEL_NOISE)
    seen = np.all((scene.exact[:, 2:] >= 0) & (scene.exact[:, 2:] <= 2 * CAMERA[:2, 2]), axis=1)
    wrong = round(outliers * _VIEW_POINTS)
    rows = np.vstack(
        [scene.rows[seen & ~scene.true][:wrong], scene.rows[seen & scene.true][wrong - _VIEW_POINTS :]]
    )

    def is_right(model: np.ndarray) -> bool:
        chord, degrees = pose_error(model, scene.pose)
        return degrees < 2 and chord < np.radians(5)

    return Trial(partial(rp.fit, 'essential', rows, intrinsics=CAMERA), is_right, _bound(_PIXEL_NOISE, 1))


def csail(data: Path, seed: int, outliers: float) -> Trial:
    return _graph_trial(*spoiled(data, 'CSAIL', 'replace', outliers, seed), 3)


def sphere(data: Path, seed: int, outliers: float) -> Trial:
    """The first rings of sphere2500, since trimming the whole of it takes half a minute a trial."""
    graph, false = spoiled(data, 'sphere2500', 'replace', outliers, seed)
    rows = graph.edges.max(axis=1) < _SPHERE_POSES
    fields = {
        name: getattr(graph, name)[rows] for name in ('edges', 'measurements', 'information', 'odometry')
    }
    return _graph_trial(replace(graph, keys=graph.keys[:_SPHERE_POSES], poses=None, **fields), false[rows], 6)


def _graph_trial(graph: rp.PoseGraph, false: np.ndarray, dims: int) -> Trial:
    best = least_squares(graph, ~false)[:, :3, 3]
    return Trial(
        partial(rp.optimize_graph, graph),
        lambda poses: aligned_error(poses[:, :3, 3], best) <= 0.5,
        _bound(1, dims),
    )
