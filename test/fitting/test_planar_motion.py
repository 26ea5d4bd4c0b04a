import numpy as np
import pytest
from camera_motions import CAMERA, MIDDLE, moved_camera, published, turn

import robust_perception as rp
from benchmarks.gtm_setups import planar_scene
from robust_perception.geometry.poses import make_pose, pose_error
from robust_perception.problems.planar_motion import planar_pose

pytestmark = pytest.mark.filterwarnings('error::RuntimeWarning')
DRIVE = planar_pose(0.15, 2.8)


def fit(rows, method='auto', **settings):
    return rp.fit('planar_motion', rows, method, intrinsics=CAMERA, **settings)


def assert_found(estimate, truth, chord=0.03, degrees=0.3):
    assert estimate.ok, estimate.reason
    assert np.less(pose_error(estimate.model, truth), (chord, degrees)).all()


@pytest.mark.parametrize('factor', [0, 1, 5])
def test_the_papers_scene_is_solved_at_95_percent_whatever_the_bound(factor):
    rows, _, truth, keywords = planar_scene(np.random.default_rng(0), 2000, 0.95)
    keywords['noise_bound'] *= factor
    assert_found(rp.fit('planar_motion', rows, **keywords), truth)


def test_wrong_matches_far_along_their_lines_do_not_steer_a_short_baseline():
    rows, _, truth, keywords = planar_scene(np.random.default_rng(38), 2000, 0.95)
    assert_found(rp.fit('planar_motion', rows, intrinsics=keywords['intrinsics']), truth, 0.06)


def test_the_ground_alone_fixes_the_motion_and_the_covariance_stays_in_the_plane():
    estimate = fit(moved_camera(DRIVE, depth=lambda rays: 1.5 / rays[:, 1]))
    assert_found(estimate, DRIVE)
    assert (np.diag(estimate.covariance) > 0).tolist() == [True, False, True, False, True, False]
    assert estimate.details['yaw_degrees'] == pytest.approx(np.degrees(0.15), abs=0.2)


def test_the_covariance_is_that_of_the_errors():
    squares = []
    for seed in range(12):
        estimate = fit(moved_camera(DRIVE, seed, 80, false_share=0), 'gnc_tls', noise_bound=1.5)
        error = (estimate.details['yaw_degrees'] - np.degrees(0.15), *(estimate.model - DRIVE)[[0], 3])
        squares.append((np.radians(error[0]), error[1]) / np.sqrt(np.diag(estimate.covariance)[[4, 0]]))
    assert np.all(np.abs(np.log(np.sqrt(np.mean(np.square(squares), axis=0)))) < np.log(2))


def test_no_baseline_and_points_on_the_horizon_are_degenerate():
    assert 'pure rotation' in fit(moved_camera(make_pose(DRIVE[:3, :3]))).reason
    rows = moved_camera(DRIVE, false_share=0)
    rows[:, 1::2] = MIDDLE[1]
    estimate = fit(rows)
    assert (estimate.status, 'horizon' in estimate.reason) == ('degenerate', True)


@pytest.mark.parametrize('method', ['auto', 'gnc_tls'])
@pytest.mark.parametrize('bound', [None, 1.5])
@pytest.mark.parametrize(
    'pose',
    [turn(10, 0, 0) @ DRIVE @ turn(-10, 0, 0), turn(2, 0, 6) @ DRIVE],
    ids=['tilted camera', 'general'],
)
def test_a_motion_that_is_not_planar_is_refused_in_favour_of_essential(pose, bound, method):
    estimate = fit(moved_camera(pose), method, noise_bound=bound)
    assert (estimate.status, "'essential' fits far better" in estimate.reason) == ('wrong_model', True)


def test_a_little_pitch_is_answered_unless_the_bound_has_no_room_for_it():
    rows = moved_camera(turn(1, 0, 0) @ DRIVE)
    estimate = fit(rows)
    assert_found(estimate, DRIVE)
    assert 0.9 < estimate.details['tilt_degrees'] < 2
    assert np.degrees(estimate.covariance[3, 3] ** 0.5) == pytest.approx(1, abs=0.2)
    assert 'raise noise_bound' in fit(rows, noise_bound=1.5).reason


def test_a_real_car_that_rolls_in_a_turn_is_answered_and_never_wrongly(data):
    rows, camera, truth = published(data, 'maxcon/KITTI_417_420.csv')
    assert_found(rp.fit('planar_motion', rows, intrinsics=camera), truth, 0.02, 2)
    # Its least squares lie 30 degrees aside.
    assert rp.fit('planar_motion', rows, 'ransac', 8, intrinsics=camera).status == 'wrong_model'


def test_the_intrinsics_are_asked_for_by_the_models_name():
    with pytest.raises(rp.InputError, match="'planar_motion' needs intrinsics"):
        rp.fit('planar_motion', moved_camera(DRIVE))
