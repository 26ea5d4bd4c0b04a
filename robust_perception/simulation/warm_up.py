"""Compile every kernel, or load it from the cache, so that the first real input is not kept waiting."""

from dataclasses import replace

import numpy as np

from robust_perception.estimators.neighbours import nearest_rows
from robust_perception.estimators.noise import has_edge
from robust_perception.fitting.applicability import methods_for
from robust_perception.fitting.fit import fit
from robust_perception.fitting.many.fit_many import fit_many
from robust_perception.geometry.imu_integration import integrate
from robust_perception.geometry.poses import make_pose, transform, yaw_rotation
from robust_perception.graph.incremental.growth import extended
from robust_perception.graph.priors import Priors
from robust_perception.graph.settings import GraphSettings
from robust_perception.graph.solve import solve_graph
from robust_perception.problems.catalogue import MODELS
from robust_perception.problems.primitives import reduced_form
from robust_perception.scans.deskewing import deskewed, deskewed_along
from robust_perception.scans.ground import heights_above_ground
from robust_perception.scans.kd_tree import build_tree
from robust_perception.scans.local_map import LocalMap, raised
from robust_perception.scans.map_alignment import converge, polish
from robust_perception.scans.map_evidence import PatchFinder, weigh_in_map
from robust_perception.scans.place_descriptor import describe_place, similarity
from robust_perception.scans.planar.scan import PlanarScan
from robust_perception.scans.preparation import real_returns
from robust_perception.scans.register import register_scans
from robust_perception.scans.scan import Scan
from robust_perception.scans.settings import ScanSettings
from robust_perception.scans.witness import Witness, vote
from robust_perception.simulation.graphs import street_drive
from robust_perception.simulation.matches import PINHOLE, simulated_matches
from robust_perception.simulation.office import corridor_pose, laser_ranges, office


def warm_up_graphs() -> None:
    fields = 'edges', 'measurements', 'information', 'odometry'
    for planar in (True, False):
        drive = street_drive(np.random.default_rng(0), 120, planar=planar, in_runs=True)
        graph = drive.graph
        early = graph.edges.max(axis=1) < 100
        start = replace(graph, keys=range(100), **{name: getattr(graph, name)[early] for name in fields})
        belief = solve_graph(start, GraphSettings())
        extended(belief, graph), belief.covariances([0])
        fixes = Priors.of_positions(range(0, 100, 5), drive.truth[:100:5, :3, 3])
        solve_graph(replace(start, priors=fixes), GraphSettings())


def warm_up_scans() -> None:
    _warm_up_registration()
    _warm_up_lasers()
    _warm_up_point_matches()


def warm_up_matches() -> None:
    _warm_up_point_matches()
    _warm_up_models()
    _warm_up_searches()


def warm_up_model(model: str, method: str = 'auto') -> None:
    rows = simulated_matches(model, np.random.default_rng(0), 60, 0.3).rows
    fit(model, rows, method, intrinsics=PINHOLE.matrix)
    _warm_up_hard_matches()


def _warm_up_hard_matches() -> None:
    """The kernels that an easy fit does not call."""
    nearest_rows(np.zeros((2, 2)), np.arange(2), 2)
    has_edge(np.zeros(2), 1.0)


def _warm_up_registration() -> None:
    random = np.random.default_rng(0)
    # The faces of some scattered boxes.
    faces = random.uniform(-1, 1, (12, 250, 3))
    faces /= np.abs(faces).max(axis=2, keepdims=True)
    scene = (faces * random.uniform(0.5, 1.5, (12, 1, 3)) + random.uniform(-6, 6, (12, 1, 3))).reshape(-1, 3)
    register_scans(scene, transform(make_pose(yaw_rotation(1.0)), scene), voxel=0.3)
    deskewed(scene, np.zeros(len(scene)), np.zeros(6))
    deskewed_along(scene, np.zeros(len(scene)), np.tile(np.eye(4), (2, 1, 1)))
    local_map, points = LocalMap(0.3, 1 << 10), raised(scene, 0.0)
    for travel in (0.0, 1.0):  # The second time, the first points are forgotten.
        local_map.add(points, np.eye(4), travel, 0.5)
    fit = polish(local_map, points, converge(local_map, points, np.eye(4), np.eye(6)))
    weigh_in_map(PatchFinder().patches(points, 0.3), fit.pose, local_map, Scan(points, 0.3), np.eye(4))
    fit.covariance(), fit.tilt(), real_returns(scene, ScanSettings())
    similarity(place := describe_place(Scan(points, 0.3)), place)
    vote(
        Witness.of(points, build_tree(points)[0]),
        points,
        np.zeros(3),
        points,
        heights_above_ground(points, 0.3, 1.0),
    )
    integrate(np.zeros(1), np.zeros((1, 6)), 0.1, 1)


def _warm_up_lasers() -> None:
    random, angles = np.random.default_rng(0), np.linspace(-3, 3, 200)
    ranges = laser_ranges(office(random), corridor_pose(1.0), angles, random, np.inf)
    points = np.column_stack([ranges * np.cos(angles), ranges * np.sin(angles), 0 * angles])[ranges < np.inf]
    register_scans(points, points)
    PlanarScan.merged([PlanarScan.of(points, 0.05).placed(np.eye(4))], 0.05)


def _warm_up_models() -> None:
    for model in MODELS:
        for method in ('auto', 'gnc_tls'):
            warm_up_model(model, method)
    rows, pose, _ = simulated_matches('absolute_pose', np.random.default_rng(0), 60, 0.3)
    fit('absolute_pose', rows, intrinsics=PINHOLE.matrix, scores=np.arange(60), target_up=pose[:3, 2])
    fit_many('absolute_pose', rows, intrinsics=PINHOLE.matrix, progress=False)
    # The kernel of the mesh's certificate, whose solver need not be installed.
    rows = simulated_matches('mesh', np.random.default_rng(0), 60, 0.3).rows
    reduced_form(rows, np.ones(len(rows)))


def _warm_up_searches() -> None:
    for model in MODELS:
        rows = simulated_matches(model, np.random.default_rng(0), 30, 0.1).rows
        for method in {'gtm', 'tree_search', 'ibco'}.intersection(methods_for(model)):
            fit(model, rows, method, intrinsics=PINHOLE.matrix, progress=False)
    rows = np.random.default_rng(0).normal(size=(8, 3))
    fit('linear', rows, 'tree_search', noise_bound=0.1, tree='fixed_parameter')


def _warm_up_point_matches() -> None:
    random = np.random.default_rng(0)
    # Noise as large as the bound, so that pruning alone cannot finish the levelled search.
    points = random.uniform(-1, 1, (30, 3))
    rows = np.hstack([points, random.normal(points, 0.05)])
    fit('levelled', rows, 'levelled_bnb', noise_bound=0.06)
    fit('rigid', rows)
    fit('rigid', rows, 'ransac')
    fit('rigid', rows, 'gtm', noise_bound=0.2)
    _warm_up_hard_matches()


OF_NODES = warm_up_matches, warm_up_graphs, warm_up_scans
PARTS = {
    'scans': _warm_up_registration,
    'pose graphs': warm_up_graphs,
    '2D scans': _warm_up_lasers,
    'models': _warm_up_models,
    'global searches': _warm_up_searches,
    'point matches': _warm_up_point_matches,
}
"""For several processes to share. Neighbours have few kernels in common, and the long ones come first."""
