import numpy as np
import pytest
from camera_motions import CAMERA, MIDDLE, moved_camera, published, turn
from scipy.spatial.transform import Rotation

import robust_perception as rp
from benchmarks.gtm_setups import panorama_scene
from robust_perception.geometry.poses import make_pose, pose_error

pytestmark = pytest.mark.filterwarnings('error::RuntimeWarning')
PAN = turn(2, 20, -3)
REAL = ['parrington_0_1', 'parrington_5_6', 'parrington_11_12', 'grail_0_1', 'grail_8_9']


def fit(rows, method='auto', **settings):
    return rp.fit('panorama', rows, method, **{'principal_point': MIDDLE} | settings)


def assert_found(estimate, rotation, length, degrees=0.3, share=0.02):
    assert estimate.ok, estimate.reason
    assert pose_error(make_pose(estimate.model), make_pose(rotation))[1] < degrees
    assert estimate.details['focal_length'] == pytest.approx(length, rel=share)


@pytest.mark.parametrize('factor', [0, 1, 5])
def test_the_papers_scene_is_solved_at_90_percent_whatever_the_bound(factor):
    for seed in range(3):
        rows, _, truth, keywords = panorama_scene(np.random.default_rng(seed), 200, 0.9)
        keywords['noise_bound'] *= factor
        assert_found(rp.fit('panorama', rows, **keywords), *truth)


def test_the_details_describe_the_answer_and_the_homography_maps_its_inliers():
    rows = moved_camera(PAN) + np.array([0, 0, 40, -10])
    estimate = fit(rows, principal_point=[MIDDLE, MIDDLE + np.array([40, -10])])
    assert_found(estimate, PAN[:3, :3], 500)
    details = estimate.details
    np.testing.assert_array_equal(details['rotation'], estimate.model)
    assert details['distortion'] == 0
    assert details['focal_length_sigma'] == pytest.approx(estimate.covariance[3, 3] ** 0.5, rel=0.2)
    mapped = np.insert(rows[:, :2], 2, 1, axis=1) @ details['homography'].T
    errors = np.linalg.norm(mapped[:, :2] / mapped[:, 2:] - rows[:, 2:], axis=1)
    np.testing.assert_array_equal(errors <= estimate.noise_bound * (1 + 1e-6), estimate.inliers)


def test_the_covariance_covers_the_errors():
    scores = []
    for seed in range(15):
        estimate = fit(moved_camera(PAN, seed, 60))
        turned = Rotation.from_matrix(PAN[:3, :3] @ estimate.model.T).as_rotvec()
        scores.append(
            [*turned, estimate.details['focal_length'] - 500] / np.sqrt(np.diag(estimate.covariance))
        )
    # It allows for a distortion, which this lens does not have.
    assert np.all(np.abs(np.sqrt(np.mean(np.square(scores), axis=0)) - 0.8) < 0.6)


@pytest.mark.parametrize(
    'rows',
    [
        moved_camera(np.eye(4)),
        moved_camera(np.eye(4), noise=0),
        moved_camera(turn(0, 0, 25)),
        moved_camera(turn(0, 0.5, 0), lengths=(20_000, 20_000)),
    ],
    ids=['still', 'exactly still', 'roll', 'narrow view'],
)
def test_a_free_focal_length_is_degenerate(rows):
    estimate = fit(rows)
    assert (estimate.status, 'focal length' in estimate.reason) == ('degenerate', True)


@pytest.mark.parametrize('bound', [None, 2, 10])
@pytest.mark.parametrize(
    'rows',
    [
        moved_camera(make_pose(None, np.array([0.4, 0, 0])) @ PAN),
        moved_camera(PAN, lengths=(500, 530)),
        moved_camera(
            make_pose(None, np.array([0, 0.6, 0.3])) @ PAN, depth=lambda rays: 6 / (1 + rays[:, 0] / 2)
        ),
    ],
    ids=['parallax', 'zoom', 'wall'],
)
def test_a_camera_that_did_more_than_turn_is_refused(rows, bound):
    assert fit(rows, noise_bound=bound).status == 'wrong_model'


def test_barrel_distortion_is_measured_and_taken_out():
    estimate = fit(moved_camera(PAN, k1=-0.1))
    assert estimate.details['distortion'] == pytest.approx(0.1, abs=0.02)
    assert_found(estimate, PAN[:3, :3], 500)


@pytest.mark.parametrize('name', REAL)
def test_real_panoramas_agree_with_autostitch(data, name):
    rows, camera, pose = published(data, f'panorama/{name}.csv')
    for method, bound in (('auto', None), ('gtm', 2.0)):
        estimate = fit(rows, method, noise_bound=bound, principal_point=camera[:2, 2])
        assert_found(estimate, pose[:3, :3], camera[0, 0], 0.6, 0.03)


@pytest.mark.parametrize('name', ['maxcon/KITTI_417_420.csv', 'strecha/fountain-P11_1_2.csv'])
def test_real_cameras_that_moved_are_refused(data, name):
    rows, camera, _ = published(data, name)
    assert rp.fit('panorama', rows, intrinsics=camera).status == 'wrong_model'


@pytest.mark.parametrize(
    ('point', 'cause'),
    [
        (None, 'needs principal_point'),
        (CAMERA, 'must be .cx, cy'),
        ((1, np.nan), 'finite'),
        ('a', 'real numbers'),
    ],
)
def test_a_bad_principal_point_is_named(point, cause):
    with pytest.raises(rp.InputError, match=cause):
        fit(moved_camera(PAN), principal_point=point)
