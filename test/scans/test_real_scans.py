import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import robust_perception as rp
from benchmarks.hunt.scans import DRIVES, draw, judge, read_drive
from benchmarks.real_scans import related_pairs, unrelated_pairs
from robust_perception.geometry.poses import inverse, make_pose, transform


def first_pair(data, group):
    return next(pair for pair in related_pairs(data) if pair.group == group)


def test_the_last_real_pair_of_each_set_is_solved_at_a_random_yaw(data):
    random = np.random.default_rng(7)
    pairs = {pair.group: pair.turned(random) for pair in related_pairs(data)}
    solved = {
        group: pair.solved_by(rp.register_scans(pair.source, pair.target, pair.voxel).model)
        for group, pair in pairs.items()
    }
    assert len(solved) == 12
    assert all(solved.values()), solved


def test_real_scans_of_different_places_give_no_pose(data):
    pairs = unrelated_pairs(data)[::3]
    assert [rp.register_scans(pair.source, pair.target, pair.voxel).ok for pair in pairs] == [False] * 6


@pytest.mark.parametrize(('source', 'target'), [(84, 334), (229, 440), (159, 454)])
def test_distant_wings_of_one_building_give_no_pose(data, source, target):
    scans, _ = read_drive(data, 'livox_building')
    assert not rp.register_scans(scans[source], scans[target]).ok


def test_a_hunt_finds_the_near_pairs_and_no_wrong_pose(data):
    draws = [draw(data, DRIVES, np.random.default_rng([0, number])) for number in range(30)]
    verdicts = [judge(each, rp.register_scans(each.source, each.target)).verdict for each in draws]
    assert 'wrong' not in verdicts
    assert verdicts.count('right') >= 8


@pytest.mark.parametrize('voxel', [0.004, 0.006, 0.008])
def test_a_small_object_that_suggests_only_one_pose_is_registered(data, voxel):
    pair = first_pair(data, 'bunny')
    assert pair.solved_by(rp.register_scans(pair.source, pair.target, voxel).model)


def test_narrow_views_that_share_little_are_registered_with_no_settings(data):
    pair = first_pair(data, 'livox')
    assert pair.solved_by(rp.register_scans(pair.source, pair.target).model)


@pytest.mark.parametrize('group', ['kitti07', 'kitti_10m'])
def test_streets_moved_out_of_the_frames_of_their_sensors_are_registered(data, group):
    pair = first_pair(data, group)
    move = make_pose(Rotation.from_rotvec([0.3, -0.5, 1]).as_matrix(), pair.voxel * np.array([300, -200, 50]))
    estimate = rp.register_scans(transform(move, pair.source), transform(move, pair.target))
    assert estimate.ok
    assert pair.solved_by(inverse(move) @ estimate.model @ move)
