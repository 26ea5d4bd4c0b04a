"""What the viewer draws of a cloud, a map database, or the folder of a replay or a survey."""

from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

from robust_perception.arrays import finite_rows
from robust_perception.errors import InputError
from robust_perception.graph.parts import connected_parts
from robust_perception.io.clouds.reader import read_cloud_or_plan
from robust_perception.io.files import naming_failures
from robust_perception.io.graphs.formats import read_graph
from robust_perception.io.map_database import MapContents, is_map_database
from robust_perception.io.trajectories import read_positions
from robust_perception.report.plots import BLUE, ORANGE
from robust_perception.report.viewer import Layer
from robust_perception.slam.backend.backend import Backend
from robust_perception.slam.backend.settings import BackendSettings
from robust_perception.slam.map.assembled import AssembledMap
from robust_perception.slam.map.run_log import read_map
from robust_perception.slam.map.settings import MapSettings

_CLOUDS = 'map.pcd', 'map.ply', 'merged.ply'
_GRAPH, _DATABASE, _TRAJECTORY = 'graph.g2o', 'map.db', 'trajectory.tum'
# A loop's ends are close together, so it is drawn as an arch, of this share of the path's extent.
_ARCH_HEIGHT, _ARCH_SEGMENTS = 0.05, 12


def layers_of(path: Path) -> list[Layer]:
    with naming_failures('read', path):
        names = {each.name for each in path.iterdir()} if path.is_dir() else None
    if names is not None:
        layers = _of_folder(path, names)
    elif is_map_database(path):
        layers = _of_database(read_map(path))
    else:
        layers = [_cloud(path)]
    if not any(len(each.places) for each in layers):
        raise InputError(f'{path} holds no finite point and no pose to show')
    return layers


def _of_folder(folder: Path, names: set[str]) -> list[Layer]:
    cloud = max(names.intersection(_CLOUDS), key=lambda name: (folder / name).stat().st_mtime, default=None)
    layers = [_cloud(folder / cloud)] if cloud else []
    if _GRAPH in names:
        graph = read_graph(folder / _GRAPH)
        if graph.poses is None or not np.isfinite(graph.poses).all():
            raise InputError(f'{folder / _GRAPH} does not give all its poses')
        if cloud == 'merged.ply':
            return [*layers, Layer('pairs', _arches(graph.poses[:, :3, 3], graph.edges), ORANGE)]
        return layers + _path_and_loops(graph.poses, graph.edges, graph.odometry)
    if _DATABASE in names:
        contents = read_map(folder / _DATABASE, with_keyframes=not cloud)
        return layers + _stored_path(contents) if cloud else _of_database(contents)
    if _TRAJECTORY in names:
        _, positions = read_positions(folder / _TRAJECTORY)
        return [*layers, Layer('steps', np.stack([positions[:-1], positions[1:]], axis=1), BLUE)]
    if not cloud:
        raise InputError(f'{folder} has none of {", ".join([*_CLOUDS, _GRAPH, _DATABASE, _TRAJECTORY])}')
    return layers


def _cloud(path: Path) -> Layer:
    points = read_cloud_or_plan(path)
    return Layer('points', points[finite_rows(points)])


def _of_database(contents: MapContents) -> list[Layer]:
    cloud = AssembledMap.of(contents, 'map', MapSettings()).cloud
    return [Layer('points', cloud.points), *_stored_path(contents)]


def _stored_path(contents: MapContents) -> list[Layer]:
    """A database keeps every candidate and no verdict, so its graph is solved as a robot would solve it."""
    backend = Backend(BackendSettings(), earlier=lambda: contents)
    backend.settle()
    if not (belief := backend.acceptance.belief) or not contents.poses:
        return []
    graph, kept, solved = belief.graph, belief.accepted, belief.poses
    # The cloud lies under the stored poses, which only keyframes have. The others move with the nearest.
    stored = {place: contents.poses[key] for place, key in enumerate(graph.keys) if key in contents.poses}
    corrections = np.array(list(stored.values())) @ np.linalg.inv(solved[list(stored)])
    _, nearest = KDTree(solved[list(stored), :3, 3]).query(solved[:, :3, 3])
    return _path_and_loops(corrections[nearest] @ solved, graph.edges[kept], graph.odometry[kept])


def _path_and_loops(poses: np.ndarray, edges: np.ndarray, odometry: np.ndarray) -> list[Layer]:
    """What nothing links to the first pose is not in the map's frame, and is left out."""
    parts = connected_parts(len(poses), edges)
    on_map, positions = parts[edges[:, 0]] == parts[0], poses[:, :3, 3]
    return [
        Layer('steps', positions[edges[on_map & odometry]], BLUE),
        Layer('loops', _arches(positions, edges[on_map & ~odometry]), ORANGE),
    ]


def _arches(positions: np.ndarray, edges: np.ndarray) -> np.ndarray:
    share, ends = np.linspace(0, 1, _ARCH_SEGMENTS + 1)[:, None], positions[edges]
    lines = ends[:, :1] * (1 - share) + ends[:, 1:] * share
    lines[..., 2:] += 4 * share * (1 - share) * _ARCH_HEIGHT * np.ptp(positions, axis=0).max()
    return lines
