"""`absolute_pose`, and `shape` on the same rows."""

import numpy as np
import pytest
from match_fits import assert_separated, fit, simulated

import robust_perception as rp
from benchmarks.camera_poses import AS_GIVEN, SPOILED, views
from benchmarks.data import data_folder
from robust_perception.geometry.poses import inverse, make_pose, pose_error, transform, turn_by
from robust_perception.simulation.matches import PINHOLE, WIDE_LENS

ROWS, POSE, TRUE = simulated('absolute_pose', 200)


def target(distance, depth=0.0, count=30, seed=0):
    """A metre across, and tilted by 30 degrees."""
    random, pose = np.random.default_rng(seed), make_pose(turn_by(np.radians([30, 0, 0])), (0.1, 0, distance))
    points = random.uniform(-0.5, 0.5, (count, 3)) * (1, 1, depth)
    seen = transform(pose, points)
    return np.hstack([random.normal(PINHOLE.pixels(seen[:, :2] / seen[:, 2:]), 0.5), points]), pose


def test_every_real_set_is_solved_as_given_and_among_false_matches_and_is_no_shape():
    for view in views(data_folder(pytest.skip)):
        for each, limits in (view, AS_GIVEN), (view.spoiled(7), SPOILED):
            assert view.within(rp.fit('absolute_pose', each.rows, intrinsics=view.camera).model, limits), (
                view.name
            )
        assert rp.fit('shape', view.rows).status == 'wrong_model'


def test_shape_is_a_wrong_model_in_perspective_and_stands_for_a_distant_object():
    assert "fit 'absolute_pose'" in fit('shape', target(2, 1, 100)[0]).reason
    assert fit('shape', target(15, 1, 100)[0]).ok


def test_points_behind_the_camera_are_no_inliers_though_they_project_to_their_pixels():
    behind = ROWS.copy()
    behind[::3, 2:] = 2 * inverse(POSE)[:3, 3] - behind[::3, 2:]
    estimate = fit('absolute_pose', behind)
    assert_separated(estimate, TRUE & (np.arange(200) % 3 > 0))
    np.testing.assert_allclose(estimate.details['position'], inverse(POSE)[:3, 3], atol=0.02)


def test_a_near_plane_has_one_pose_and_a_far_one_two_unless_gravity_decides():
    rows, pose = target(2)
    assert pose_error(fit('absolute_pose', rows).model, pose)[1] < 1
    rows, pose = target(14)
    assert fit('absolute_pose', rows).status == 'ambiguous'
    assert pose_error(fit('absolute_pose', rows, target_up=pose[:3, 2]).model, pose)[1] < 3


def test_points_on_a_line_are_degenerate():
    points = np.outer(np.linspace(-1, 1, 40), (1, 0.3, 0.5)) + np.array([0, 0, 5])
    pixels = np.random.default_rng(0).normal(PINHOLE.pixels(points[:, :2] / points[:, 2:]), 0.3)
    assert fit('absolute_pose', (pixels, points)).status == 'degenerate'


def test_a_rough_gravity_finds_a_pose_among_more_false_matches_and_does_not_tilt_it():
    rows, pose, true = simulated('absolute_pose', 1500, 0.987)
    rows[~true, :2] = np.random.default_rng(0).uniform(0, (640, 480), (np.sum(~true), 2))
    up = turn_by(np.radians([0.7, 0, 0.3])) @ pose[:3, 2]
    estimate = fit('absolute_pose', rows, target_up=up)
    assert_separated(estimate, true)
    assert pose_error(estimate.model, pose)[1] < 0.2 < estimate.details['tilt_degrees']


def test_a_wrong_gravity_is_named_and_the_worlds_up_may_be_any():
    estimate = fit('absolute_pose', ROWS, target_up=POSE[:3, 1])
    assert (estimate.status, round(estimate.details['tilt_degrees'])) == ('wrong_model', 90)
    assert_separated(fit('absolute_pose', ROWS, target_up=POSE[:3, 1], source_up=(0, 2, 0)), TRUE)


@pytest.mark.parametrize(
    ('rows', 'zoom', 'cause'),
    [
        (ROWS, 1.1, 'focal length'),
        (np.hstack([WIDE_LENS.distorted(ROWS[:, :2]), ROWS[:, 2:]]), 1, 'check the calibration'),
        (ROWS * (1, 1, 1, -1, 1), 1, 'mirrored'),
    ],
)
def test_a_wrong_calibration_or_a_mirrored_map_is_a_wrong_model(rows, zoom, cause):
    estimate = fit('absolute_pose', rows, intrinsics=PINHOLE.matrix @ np.diag([zoom, zoom, 1]))
    assert (estimate.status, cause in estimate.reason) == ('wrong_model', True), estimate.reason


def test_a_wrong_gravity_is_named_also_where_it_could_bend_the_pose():
    for seed in range(5):
        rows, pose = target(5, seed=seed)
        assert fit('absolute_pose', rows, target_up=pose[:3, 2]).ok
        up = turn_by(np.radians([12, 0, 0])) @ pose[:3, 2]
        assert fit('absolute_pose', rows, target_up=up).status == 'wrong_model'


def test_the_covariance_covers_a_slightly_wrong_focal_length():
    estimate = fit('absolute_pose', ROWS, intrinsics=PINHOLE.matrix @ np.diag([1.01, 1.01, 1]))
    assert 0.04 < pose_error(estimate.model, POSE)[0] < 2 * np.sqrt(np.trace(estimate.covariance[:3, :3]))


@pytest.mark.parametrize(
    ('model', 'given', 'phrase'),
    [
        ('absolute_pose', {'intrinsics': None}, 'needs intrinsics'),
        ('absolute_pose', {'intrinsics': [PINHOLE.matrix] * 2}, 'one image'),
        ('absolute_pose', {'target_up': (0, 0, 0)}, 'target_up must be'),
        ('absolute_pose', {'source_up': (0, 0, 1)}, 'needs target_up'),
        ('shape', {'target_up': (0, 0, 1)}, 'only to the model'),
    ],
)
def test_bad_arguments_are_named(model, given, phrase):
    with pytest.raises(rp.InputError, match=phrase):
        fit(model, ROWS, **given)
