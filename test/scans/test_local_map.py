"""The local map against brute force, and ICP in it."""

import numpy as np
import pytest
from scipy.spatial import cKDTree
from town_drive import VOXEL, assert_near, moved, scan_at

from robust_perception.geometry.poses import make_pose, turn_by
from robust_perception.scans.downsampling import downsample
from robust_perception.scans.local_map import LocalMap, closest, point_of, raised
from robust_perception.scans.map_alignment import converge, polish
from robust_perception.scans.preparation import real_returns
from robust_perception.scans.settings import ScanSettings


def sheet(random, count=3000):
    flat = random.uniform(-8, 8, (count, 2))
    return np.column_stack([flat, np.sin(flat[:, 0])])


def mapped(points, voxel=VOXEL):
    local_map = LocalMap(voxel)
    local_map.add(downsample(points, voxel)[0], np.eye(4))
    return local_map


@pytest.mark.parametrize('reach', [0.7, 1.5, 6.0])
@pytest.mark.parametrize('far', [0.0, -4e6])
def test_the_closest_point_is_that_of_a_brute_force_search(reach, far):
    random, local_map = np.random.default_rng(0), LocalMap(0.5)
    local_map.add(sheet(random), make_pose(None, [far, far, 0]))
    queries = (random.normal(sheet(random, 500), 1.0) + np.array([far, far, 0])) / 0.5
    found = np.empty((len(queries), 2), np.int64)
    closest(local_map.blocks, queries, reach, found)
    distances = [
        np.linalg.norm(point_of(local_map.blocks.corners, local_map.blocks.points, *each) - query)
        if each[0] >= 0
        else np.inf
        for each, query in zip(found, queries, strict=True)
    ]
    exact = cKDTree(local_map.points() / 0.5).query(queries, distance_upper_bound=reach)[0]
    np.testing.assert_allclose(distances, exact, atol=1e-4)
    assert np.isfinite(exact).sum() > 50


def test_it_forgets_what_it_has_not_seen_for_a_while_and_keeps_what_it_has():
    points, local_map = sheet(np.random.default_rng(0)), LocalMap(0.5)
    for travel in range(0, 200, 20):
        local_map.add(points, make_pose(None, [travel, 0, 0]), travel, 50)
        local_map.add(points, make_pose(None, [0, 100, 0]), travel, 50)
    x, y, _ = local_map.points().T
    assert x[y < 50].min() == pytest.approx(140 - 8, abs=0.5)
    assert np.count_nonzero(y > 50) == len(mapped(points, 0.5))


def test_a_full_map_makes_room_for_the_newest():
    points, local_map = sheet(np.random.default_rng(0)), LocalMap(0.5, 1 << 10)
    for travel in range(0, 2000, 20):
        local_map.add(points, make_pose(None, [travel, 0, 0]), travel)
    x = local_map.points()[:, 0]
    assert np.count_nonzero(x > 1970) == len(mapped(points, 0.5))
    assert x.min() > 1500


def test_icp_finds_a_pose_from_a_metre_and_five_degrees_off():
    local_map, points, truth = mapped(scan_at(0)), downsample(scan_at(2), VOXEL)[0], moved(0, 2)
    guess = truth @ make_pose(turn_by(np.array([0.02, -0.02, 0.08])), [0.8, -0.5, 0.1])
    fit = polish(local_map, points, converge(local_map, points, guess, np.eye(6)))
    assert_near(fit.pose, truth, 0.02, 0.05)
    assert not fit.free.size


def test_on_a_plane_three_directions_are_free_and_follow_the_prediction():
    ground = sheet(np.random.default_rng(0), 20_000) * (1, 1, 0) - (0, 0, 2)
    predicted = make_pose(turn_by(np.array([0.01, 0, 0.1])), [0.4, -0.3, 0.1])
    fit = polish(mapped(ground), downsample(ground, VOXEL)[0], np.eye(4))
    pose, covariance = fit.carried_by(predicted, 0.01 * np.eye(6))
    assert_near(pose, make_pose(turn_by(np.array([0, 0, 0.1])), [0.4, -0.3, 0]), 0.01, 0.1)
    np.testing.assert_allclose(np.diag(covariance), [0.01, 0.01, 0, 0, 0, 0.01], atol=1e-4)


@pytest.mark.parametrize('angle', [0.0, 0.003, -0.003])
def test_two_scans_show_by_how_much_the_beams_point_too_low(angle):
    first, second = (raised(scan_at(each), -angle) for each in (0, 5))
    information, pull = polish(mapped(first), downsample(second, VOXEL)[0], moved(0, 5)).tilt()
    assert pull / information == pytest.approx(angle, abs=0.001)


def test_misses_at_the_full_range_are_dropped_and_real_returns_are_not():
    points, rays = scan_at(0), np.random.default_rng(0).normal(size=(2000, 3))
    shell = 80 * rays / np.linalg.norm(rays, axis=1, keepdims=True)
    assert real_returns(points, ScanSettings()).all()
    usable = real_returns(np.vstack([points, shell]).astype('f4').astype(float), ScanSettings())
    assert usable.tolist() == [True] * len(points) + [False] * len(shell)
