"""What must not change the answer, and how far it can be trusted."""

import numpy as np
import pytest
import sampled_scenes as scenes
from scipy.spatial.transform import Rotation
from scipy.stats import chi2

import robust_perception as rp
from benchmarks.scan_confidence import REGION, SETUPS, pair_distances
from robust_perception.geometry.poses import inverse, make_pose, transform
from robust_perception.limits import limit_on

VOXEL = 0.3


@pytest.fixture(scope='module', params=range(3))
def case(request):
    random = np.random.default_rng(request.param)
    source, target, _ = scenes.pair(scenes.yard(random, 8, 4, 30), random)
    return source, target, rp.register_scans(source, target, VOXEL).model, random


def assert_same(pose, expected, points):
    """The grid of voxels is laid anew, so the two agree only to a small part of one."""
    assert np.abs(transform(pose - expected, points)).max() < VOXEL / 10


def test_a_change_of_either_frame_moves_the_pose_with_it(case):
    source, target, pose, random = case
    first, second = (
        make_pose(Rotation.from_rotvec(random.normal(0, 2, 3)).as_matrix(), random.normal(0, 1000, 3))
        for _ in range(2)
    )
    moved = rp.register_scans(transform(first, source), transform(second, target), VOXEL).model
    assert_same(inverse(second) @ moved @ first, pose, source)


def test_neither_the_order_of_the_points_nor_their_unit_matters(case):
    source, target, pose, random = case
    scale = 10 ** random.uniform(-3, 3)
    other = rp.register_scans(
        scale * random.permutation(source), scale * random.permutation(target), scale * VOXEL
    ).model
    assert_same(make_pose(other[:3, :3], other[:3, 3] / scale), pose, source)


def test_swapping_the_clouds_inverts_the_pose(case):
    source, target, pose, _ = case
    assert_same(inverse(rp.register_scans(target, source, VOXEL).model), pose, source)


def test_the_covariance_covers_the_error_and_is_not_much_larger():
    distances = np.concatenate([pair_distances(setup, 4, 1) for setup in SETUPS.values()])
    distances = distances[~np.isnan(distances)]
    assert len(distances) >= 15
    assert np.mean(distances < REGION) >= 0.85
    assert np.median(distances) > chi2.median(6) / 3


def test_a_cloud_past_the_limit_is_refused_before_it_is_copied():
    huge = np.broadcast_to(np.float32(1), (limit_on('points') + 1, 3))
    with pytest.raises(rp.InputError, match='source has 50,000,001 points'):
        rp.register_scans(huge, np.ones((9, 3)))
