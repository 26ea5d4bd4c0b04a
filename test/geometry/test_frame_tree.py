import threading

import numpy as np
import pytest

from robust_perception.geometry.frame_tree import SECOND, FrameTree, MissingTransform
from robust_perception.geometry.poses import inverse, make_pose, yaw_rotation


def pose(x, yaw=0.0):
    return make_pose(yaw_rotation(yaw), np.array([x, 0.0, 0.0]))


@pytest.fixture
def tree():
    tree = FrameTree()
    tree.add('base', 'lidar', 0, pose(1, 0.5), static=True)
    tree.add('base', 'imu', 0, pose(-1, -0.2), static=True)
    tree.add('odom', 'base', 10 * SECOND, pose(0))
    tree.add('odom', 'base', 12 * SECOND, pose(4, 1.0))
    return tree


def test_it_interpolates_moving_frames_and_chains_static_ones(tree):
    found = tree.lookup('odom', 'lidar', 11 * SECOND)
    np.testing.assert_allclose(found, pose(2, 0.5) @ pose(1, 0.5), atol=1e-12)
    np.testing.assert_allclose(tree.lookup('lidar', 'odom', 11 * SECOND), inverse(found), atol=1e-12)


def test_siblings_need_no_history_of_their_parent(tree):
    expected = inverse(pose(-1, -0.2)) @ pose(1, 0.5)
    np.testing.assert_allclose(tree.lookup('imu', 'lidar', 99 * SECOND), expected)


def test_it_never_extrapolates(tree):
    with pytest.raises(MissingTransform, match=r'known from 10.000 to 12.000 s, not at 12.500'):
        tree.lookup('odom', 'base', 12 * SECOND + SECOND // 2)


def test_unconnected_frames_and_cycles_are_missing_transforms(tree):
    tree.add('lidar', 'odom', 0, pose(0), static=True)
    with pytest.raises(MissingTransform, match="does not connect 'map' and 'lidar'"):
        tree.lookup('map', 'lidar', 11 * SECOND)


def test_a_slightly_late_transform_takes_its_place_in_time(tree):
    tree.add('odom', 'base', round(11.6 * SECOND), pose(7))
    np.testing.assert_allclose(tree.lookup('odom', 'base', round(11.6 * SECOND)), pose(7))
    np.testing.assert_allclose(tree.lookup('odom', 'base', 0), pose(4, 1.0))


def test_transforms_from_before_and_after_a_step_of_the_clock_are_not_mixed(tree):
    tree.add('odom', 'base', round(11.2 * SECOND), pose(5))
    with pytest.raises(MissingTransform):
        tree.lookup('odom', 'base', round(11.3 * SECOND))


@pytest.mark.parametrize('restart', ['transform', 'rewind'])
def test_a_bag_that_starts_again_clears_the_history_but_not_static_frames(tree, restart):
    if restart == 'transform':
        tree.add('odom', 'base', 10 * SECOND, pose(0))
    else:
        tree.rewind(10 * SECOND)
    with pytest.raises(MissingTransform):
        tree.lookup('odom', 'base', 11 * SECOND)
    np.testing.assert_allclose(tree.lookup('base', 'lidar', SECOND), pose(1, 0.5))


def test_old_history_expires(tree):
    for second in range(13, 100):
        tree.add('odom', 'base', second * SECOND, pose(second))
    np.testing.assert_allclose(tree.lookup('odom', 'base', 80 * SECOND), pose(80))
    with pytest.raises(MissingTransform):
        tree.lookup('odom', 'base', 20 * SECOND)


def test_a_lookup_waits_for_a_transform_on_its_way(tree):
    threading.Timer(0.05, tree.add, ('odom', 'base', 13 * SECOND, pose(5))).start()
    np.testing.assert_allclose(tree.lookup('odom', 'base', 13 * SECOND, wait=30), pose(5))
