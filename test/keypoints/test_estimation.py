from dataclasses import replace

import numpy as np
import pytest
from match_messages import BODY_FROM_OPTICAL, assert_separated, info, matches, simulated, through
from scipy.spatial.transform import Rotation

from robust_perception.geometry.camera import Camera
from robust_perception.geometry.frame_tree import SECOND
from robust_perception.geometry.poses import inverse, make_pose, transform, yaw_rotation
from robust_perception.keypoints.drawing import drawing_of
from robust_perception.keypoints.estimation import MatchPipeline
from robust_perception.keypoints.poses import FramedPose
from robust_perception.keypoints.settings import MatchPipelineSettings
from robust_perception.problems.catalogue import CALIBRATED, MODELS
from robust_perception.simulation.matches import PINHOLE, WIDE_LENS

FISHEYE = Camera(np.array([[300.0, 0, 400], [0, 300, 380], [0, 0, 1]]), (0.02, -0.01, 0, 0), fisheye=True)
MOUNT = make_pose(yaw_rotation(0.7), np.array([1.0, 0.2, 1.5]))
RIGID, VIEWS = simulated('rigid'), simulated('essential')


def pipeline(camera=None, **settings):
    made = MatchPipeline(MatchPipelineSettings(**settings))
    if camera:
        made.camera_infos['camera_info'] = info(camera)
    return made


def assert_pose(found, truth, tolerance=0.03):
    np.testing.assert_allclose(found.pose, truth, atol=tolerance)


@pytest.mark.parametrize('model', MODELS)
def test_every_model_is_solved_and_only_a_metric_pose_gets_a_link(model):
    rows, _, true = simulated(model)
    report = pipeline(PINHOLE, model=model).process(matches(model, rows, 'optical'))
    assert (report.status, report.stamp, report.frame, report.warnings) == ('ok', 7 * SECOND, 'optical', ())
    assert_separated(report.estimate.inliers, true)
    metric = model in ('rigid', 'levelled', 'mesh', 'absolute_pose')
    unscaled = model in (*CALIBRATED, 'panorama', 'shape')
    assert (report.link is not None, report.pose is not None) == (metric, metric or unscaled)
    drawing = drawing_of(report)
    assert ('no metric scale' in drawing.text) == ('no metric scale' in report.reason) == unscaled
    assert len(drawing.inliers) == {'linear': 0, 'triangulation': 1}.get(model, report.values['inliers'])
    if report.pose:
        assert (np.diag(report.pose.stated_covariance())[:3] == 1e6).all() == unscaled
        assert np.linalg.det(report.pose.pose) == pytest.approx(1)


def test_a_panorama_takes_the_middle_of_an_uncalibrated_image_or_the_parameter():
    rows, rotation, _ = simulated('panorama')
    solver = pipeline(model='panorama')
    report = solver.process(matches('panorama', rows, 'optical'))
    assert (report.status, report.reason.endswith('set principal_point')) == ('no_camera_info', True)
    blank = {'k': np.zeros(9), 'width': 1281, 'height': 961, 'binning_x': 2, 'binning_y': 2}
    solver.camera_infos['camera_info'] = info(PINHOLE, **blank)
    report = solver.redo_if_calibrated()
    assert (report.solved.principal_point, report.warnings, report.link) == ([(320, 240)] * 2, (), None)
    assert_pose(report.pose, make_pose(rotation), 0.005)
    assert solver.redo_if_calibrated() is None

    solver.configure(replace(solver.settings, principal_point=(420, 240), invert=True))
    report = solver.process(matches('panorama', rows + np.array([100, 0, 100, 0]), 'optical'))
    assert_pose(report.pose, make_pose(rotation.T), 0.005)


def test_the_pose_is_the_source_in_the_target_even_at_utm_coordinates():
    offset = np.array([691e3, 5334e3, 500])
    report = pipeline(source_frame='/part').process(
        matches('rigid', RIGID.rows + np.r_[0, 0, 0, offset], '/utm')
    )
    assert report.link[:2] == ('utm', 'part')
    assert_pose(report.link, make_pose(None, offset) @ RIGID.model)
    assert np.abs(drawing_of(report).inliers).max() < 20


def test_an_estimated_scale_is_kept_out_of_the_pose_and_off_tf():
    report = pipeline(estimate_scale=True).process(matches('rigid', RIGID.rows / (4, 4, 4, 1, 1, 1)))
    assert (report.link, report.values['metric_scale']) == (None, False)
    assert report.values['scale'] == pytest.approx(4, rel=0.01)
    assert_pose(report.pose, RIGID.model)


def test_sigma_and_weight_reach_the_solver():
    weight = (np.arange(120) >= 10).astype(float)
    report = pipeline().process(matches('rigid', RIGID.rows, sigma=np.full(120, 0.01), weight=weight))
    assert report.values['dropped'] == 10
    assert 2 < report.values['noise_bound'] < 10


@pytest.mark.parametrize(
    ('rows', 'settings', 'status', 'cause'),
    [
        (RIGID.rows, {'model': 'shape'}, 'bad_input', 'no field u, v'),
        (RIGID.rows, {'method': 'levelled_bnb'}, 'bad_input', "only to the model 'levelled'"),
        (RIGID.rows[:0], {}, 'too_few', '0 usable'),
        (RIGID.rows[:2], {}, 'too_few', '2 usable'),
        (RIGID.rows * np.nan, {}, 'too_few', '0 usable'),
        (np.outer(np.arange(30.0), np.ones(6)), {}, 'degenerate', 'line'),
        (RIGID.rows[~RIGID.true], {}, 'no_consensus', 'chance'),
        (RIGID.rows, {'base_frame': 'base'}, 'no_transform', "'source' and 'base'"),
    ],
)
def test_a_refusal_names_its_cause_and_has_no_pose(rows, settings, status, cause):
    report = pipeline(transform_timeout=0, **settings).process(matches('rigid', rows))
    assert (report.status, report.pose, report.link) == (status, None, None)
    assert cause in report.reason
    assert (drawing_of(report).text, len(drawing_of(report).inliers)) == (status, 0)


def test_a_change_of_model_reads_the_latest_matches_again_until_a_reset():
    solver = pipeline(model='shape')
    assert solver.process(matches('rigid', RIGID.rows)).status == 'bad_input'
    solver.configure(replace(solver.settings, model='rigid'))
    assert_pose(solver.redo().pose, RIGID.model)
    solver.reset()
    assert solver.redo() is None


def test_the_base_takes_the_place_of_a_source_that_has_a_parent():
    solver, message = pipeline(source_frame='lidar'), matches('rigid', RIGID.rows, 'map')
    solver.frames.add('base', 'lidar', 0, MOUNT, static=True)
    report = solver.process(message)
    assert (report.status, report.link) == ('ok', None)
    assert "'lidar' already has the parent 'base'" in report.tf_fault
    solver.configure(replace(solver.settings, base_frame='base'))
    link = solver.redo().link
    assert link[:2] == ('map', 'base')
    assert_pose(link, RIGID.model @ inverse(MOUNT))


def test_a_link_that_would_close_a_loop_or_has_no_frame_is_withheld():
    solver = pipeline(source_frame='map')
    solver.frames.add('map', 'odom', 0, MOUNT, static=True)
    for frame, cause in (('odom', 'loop'), ('map', 'loop'), ('', 'empty')):
        report = solver.process(matches('rigid', RIGID.rows, frame))
        assert report.link is None
        assert cause in report.tf_fault
    solver.configure(replace(solver.settings, invert=True))
    link = solver.process(matches('rigid', RIGID.rows, 'camera')).link
    assert link[:2] == ('map', 'camera')
    assert_pose(link, inverse(RIGID.model))


def test_a_covariance_follows_its_pose_as_samples_of_it_do():
    random = np.random.default_rng(0)
    errors = random.normal(size=(12, 6)) * 1e-6

    def moved(pose):
        framed = FramedPose('a', 'b', pose, errors.T @ errors, True)
        return framed.of_frame('c', MOUNT).in_axes('d', BODY_FROM_OPTICAL).inverted()

    mean, after = moved(RIGID.model), []
    for error in errors:
        turned = Rotation.from_rotvec(error[3:]).as_matrix() @ RIGID.model[:3, :3]
        pose = moved(make_pose(turned, RIGID.model[:3, 3] + error[:3])).pose
        turn = Rotation.from_matrix(pose[:3, :3] @ mean.pose[:3, :3].T).as_rotvec()
        after.append([*(pose - mean.pose)[:3, 3], *turn])
    np.testing.assert_allclose(np.transpose(after) @ after, mean.covariance, rtol=1e-3, atol=1e-14)


def test_essential_waits_for_a_usable_calibration_and_is_solved_once():
    solver = pipeline(model='essential')
    report = solver.process(matches('essential', through(VIEWS.rows, WIDE_LENS), ''))
    assert (report.status, report.pose) == ('no_camera_info', None)
    solver.camera_infos['camera_info'] = info(WIDE_LENS, k=np.zeros(9))
    assert 'camera_info is unusable: the camera is not calibrated' in solver.redo_if_calibrated().reason
    assert solver.redo_if_calibrated() is None
    solver.camera_infos['camera_info'] = info(WIDE_LENS)
    report = solver.redo_if_calibrated()
    assert (report.pose.parent, report.link) == ('optical', None)
    assert_pose(report.pose, VIEWS.model)
    solver.camera_infos['camera_info'] = info(FISHEYE)
    assert solver.redo_if_calibrated() is None


def test_each_image_is_undistorted_by_its_own_camera():
    rows = np.hstack([FISHEYE.pixels(PINHOLE.rays(VIEWS.rows[:, :2])), VIEWS.rows[:, 2:]])
    solver = pipeline(WIDE_LENS, model='essential', two_cameras=True)
    assert (
        'source_camera_info' in solver.process(matches('essential', through(rows, FISHEYE, WIDE_LENS))).reason
    )
    solver.camera_infos['source_camera_info'] = info(FISHEYE, 'left')
    report = solver.redo_if_calibrated()
    np.testing.assert_allclose(report.solved.rows, rows, atol=1e-6)
    assert (report.pose.parent, report.pose.child) == ('optical', 'left')
    assert "name the frame 'target', but the camera is 'optical'" in report.warnings[0]
    assert_pose(report.pose, VIEWS.model)


def test_rectified_keypoints_are_left_as_they_are():
    solver = pipeline(model='essential', rectified=True)
    solver.camera_infos['camera_info'] = info(FISHEYE, p=info(PINHOLE).p)
    assert_pose(solver.process(matches('essential', VIEWS.rows)).pose, VIEWS.model)


def test_a_homography_needs_no_calibration_but_uses_one():
    rows, truth, _ = simulated('homography')
    solver = pipeline(model='homography')
    solver.camera_infos['camera_info'] = info(WIDE_LENS, distortion_model='double_sphere')
    report = solver.process(matches('homography', rows, 'optical'))
    assert (report.status, report.values['calibrated']) == ('ok', False)
    assert 'double_sphere' in report.warnings[0]
    solver.process(matches('homography', through(rows, WIDE_LENS)))
    solver.camera_infos['camera_info'] = info(WIDE_LENS)
    corner = np.array([50, 50, 1])
    found, expected = solver.redo_if_calibrated().estimate.model @ corner, truth @ corner
    np.testing.assert_allclose(found / found[2], expected / expected[2], atol=1)


def test_a_robot_that_drives_ahead_and_turns_left_is_seen_to_in_its_own_axes():
    random = np.random.default_rng(0)
    mount = make_pose(Rotation.from_euler('y', 0.2).as_matrix() @ BODY_FROM_OPTICAL, np.array([0, 0, 1.0]))
    drive = make_pose(yaw_rotation(0.1), np.array([2.0, 0, 0]))
    world = random.uniform((6, -4, -2), (14, 4, 3), (100, 3))
    views = [transform(inverse(base @ mount), world) for base in (np.eye(4), drive)]
    rows = np.hstack([PINHOLE.pixels(each[:, :2] / each[:, 2:]) for each in views])
    solver = pipeline(PINHOLE, model='essential', base_frame='base', invert=True)
    solver.frames.add('base', 'optical', 0, mount, static=True)
    report = solver.process(matches('essential', random.normal(rows, 0.1), 'optical'))
    assert (report.pose.parent, report.link) == ('base', None)
    assert_pose(report.pose, make_pose(yaw_rotation(0.1), np.array([1.0, 0, 0])), 0.01)


@pytest.mark.parametrize(('frame', 'world'), [('map', 'map'), ('optical', 'site'), ('', 'site')])
def test_a_cameras_pose_is_in_the_frame_of_its_points_through_its_lens_and_its_mount(frame, world):
    rows, pose, _ = simulated('absolute_pose')
    offset = make_pose(None, (691e3, 5334e3, 500))
    rows = np.hstack([WIDE_LENS.distorted(rows[:, :2]), transform(offset, rows[:, 2:])])
    solver = pipeline(WIDE_LENS, model='absolute_pose', source_frame='site', base_frame='base')
    solver.frames.add('base', 'optical', 0, MOUNT, static=True)
    report = solver.process(matches('absolute_pose', rows, frame))
    assert (report.link[:2], report.warnings) == ((world, 'base'), ())
    assert_pose(report.link, offset @ inverse(pose) @ inverse(MOUNT))
    assert 1e-4 < np.sqrt(np.diag(report.pose.covariance)).max() < 0.02


def test_a_cameras_pose_waits_for_its_calibration_and_is_held_against_gravity():
    rows, pose, _ = simulated('absolute_pose')
    solver = pipeline(model='absolute_pose', gravity_frame='level', transform_timeout=0)
    report = solver.process(matches('absolute_pose', rows, 'map'))
    assert (report.status, report.reason.endswith('camera_info')) == ('no_camera_info', True)
    solver.camera_infos['camera_info'] = info(PINHOLE)
    assert 'gravity_frame cannot be placed' in solver.redo_if_calibrated().reason
    for level, status in (make_pose(yaw_rotation(1)), 'ok'), (make_pose(BODY_FROM_OPTICAL), 'wrong_model'):
        solver.frames.add('optical', 'level', 0, pose @ level, static=True)
        assert solver.redo().status == status
    solver.configure(replace(solver.settings, model='shape'))
    assert 'gravity_frame applies only' in solver.redo().reason
