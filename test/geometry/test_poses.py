import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from robust_perception.geometry.poses import (
    covariance_at,
    inverse,
    levelling_rotation,
    make_pose,
    pose_error,
    rotated_covariance,
    transform,
    yaw_rotation,
)

POSE = make_pose(Rotation.from_rotvec([0.3, -0.5, 1.1]).as_matrix(), np.array([4.0, -2.0, 1.0]))


def test_yaw_is_anticlockwise():
    np.testing.assert_allclose(yaw_rotation(np.pi / 2) @ [1, 0, 0], [0, 1, 0], atol=1e-12)


def test_the_inverse_undoes_a_transform():
    points = np.random.default_rng(0).normal(size=(5, 3))
    np.testing.assert_allclose(transform(inverse(POSE), transform(POSE, points)), points)


def test_the_error_is_a_distance_and_degrees():
    assert pose_error(make_pose(yaw_rotation(np.pi / 6), [3, 4, 0]), np.eye(4)) == pytest.approx((5, 30))


@pytest.mark.parametrize('up', [(0, 0, 1), (0, 0, -1), (0.6, 0, 0.8), (0, -1, 0)])
def test_levelling_turns_up_onto_z(up):
    np.testing.assert_allclose(levelling_rotation(np.array(up, float)) @ up, [0, 0, 1], atol=1e-12)


def test_covariances_move_between_frames_as_sampled_poses_do():
    random = np.random.default_rng(0)
    factor = 1e-3 * random.normal(size=(6, 6))
    errors = random.normal(size=(20_000, 6)) @ factor.T
    offset, parent = np.array([3.0, 1.0, -2.0]), Rotation.from_rotvec([1.0, 0.2, -0.4])
    lever = POSE[:3, :3] @ offset
    shifts = errors[:, :3] + Rotation.from_rotvec(errors[:, 3:]).apply(lever) - lever
    sampled = np.cov(np.hstack([parent.apply(shifts), parent.apply(errors[:, 3:])]).T)

    propagated = rotated_covariance(covariance_at(factor @ factor.T, lever), parent.as_matrix())
    np.testing.assert_allclose(propagated, sampled, atol=0.03 * sampled.max())
