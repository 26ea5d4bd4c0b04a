"""The node's executable in another process, over real DDS. The tests share one process."""

import csv
import signal
import sys
from itertools import count
from pathlib import Path

import numpy as np
import pytest
import yaml
from geometry_msgs.msg import PoseArray
from match_messages import BODY_FROM_OPTICAL, assert_separated, cloud, simulated, through
from node_rigs import go, publisher_to, says
from rcl_interfaces.srv import SetParametersAtomically
from rclpy.parameter import Parameter
from rclpy.qos import qos_profile_sensor_data
from sensor_msgs.msg import CameraInfo, PointCloud2, PointField
from std_srvs.srv import Trigger
from tf2_msgs.msg import TFMessage
from town_drive import assert_near
from visualization_msgs.msg import MarkerArray

from robust_perception import pack_matches
from robust_perception.demo.clients.node import private_ros
from robust_perception.demo.clients.sensors import MatchClient, camera_info
from robust_perception.geometry.camera import Camera
from robust_perception.geometry.frame_tree import SECOND
from robust_perception.geometry.poses import make_pose
from robust_perception.io.matches.columns import Matches, unpack_matches
from robust_perception.io.messages.fields import pose_of, stamp_of
from robust_perception.io.messages.point_cloud2 import decode_fields
from robust_perception.nodes.qos import LATCHED
from robust_perception.nodes.ros_messages import ros
from robust_perception.simulation.matches import WIDE_LENS

EXECUTABLE = str(Path(sys.executable).with_name('match_estimation_node'))
CONFIG = Path(__file__).resolve().parents[2] / 'config'
DEFAULTS = {'method': 'auto', 'noise_bound': 0.0, 'base_frame': '', 'publish_tf': True}
DEFAULTS |= {'principal_point': [0.0, 0.0], 'all_models': False}
RIGID, VIEWS = simulated('rigid'), simulated('essential')
STAMPS = count(SECOND + 1, SECOND)


@pytest.fixture(scope='module')
def node():
    arguments = [
        '--params-file',
        str(CONFIG / 'match_estimation.yaml'),
        '-r',
        'camera_info:=left/camera_info',
    ]
    with private_ros(), MatchClient(arguments, [EXECUTABLE]) as client:
        client.transforms = client.collect(TFMessage, '/tf')
        client.markers = client.collect(MarkerArray, 'match_estimation/markers')
        client.wait_until_active()
        yield client
        assert client.stop(signal.SIGTERM) == 0
        assert 'Traceback' not in client.log()


def prepare(node, model, **settings):
    node.call(Trigger, 'reset')
    values = DEFAULTS | settings | {'model': model}
    parameters = [Parameter(name, value=value).to_parameter_msg() for name, value in values.items()]
    assert node.call(
        SetParametersAtomically, 'set_parameters_atomically', parameters=parameters
    ).result.successful


def forget_the_camera(node):
    assert go(node, 'DEACTIVATE', 'CLEANUP')
    node.wait_for(lambda: not node.matches.get_subscription_count(), 'it unsubscribed')
    node.wait_for(lambda: not node.node.count_publishers('match_estimation/pose'), 'it cleaned up')
    assert go(node, 'CONFIGURE', 'ACTIVATE')
    node.wait_until_active()


def packed(model, rows, frame='map'):
    return pack_matches(model, rows, stamp=next(STAMPS), frame_id=frame)


def pose(answer):
    return pose_of(answer.pose.pose.pose.position, answer.pose.pose.pose.orientation)


def links_at(node, stamp):
    return [each for message in node.transforms for each in message.transforms if stamp_of(each) == stamp]


def markers_at(node, stamp):
    found = node.wait_for(
        lambda: [m for m in node.markers if stamp_of(m.markers[0]) == stamp], 'markers arrived'
    )
    return {each.ns: each for each in found[-1].markers}


def await_a_later_transform(node):
    """Each topic keeps its order, so whatever was sent before has then arrived."""
    prepare(node, 'rigid')
    stamp = stamp_of(node.solve(packed('rigid', RIGID.rows)).pose)
    node.wait_for(lambda: links_at(node, stamp), 'TF arrived')


def listed(table, key, name):
    with open(table) as file:
        return next(row for row in csv.DictReader(file) if row[key] == name)


def test_every_output_carries_the_stamp_and_the_answer(node):
    prepare(node, 'rigid')
    answer = node.solve(sent := packed('rigid', RIGID.rows))
    assert answer.pose.header == answer.model.header == answer.inliers.header == sent.header
    assert_near(pose(answer), RIGID.model, 0.02, 0.2)
    assert 0 < np.linalg.eigvalsh(np.reshape(answer.pose.pose.covariance, (6, 6))).min() < 1e-4
    np.testing.assert_allclose(np.reshape(answer.model.position, (4, 4)), pose(answer), atol=1e-9)
    assert answer.model.name[3] == 'm14'
    assert_separated(np.isin(np.arange(120), answer.indices()), RIGID.true)
    np.testing.assert_array_equal(unpack_matches('rigid', answer.inliers).rows, RIGID.rows[answer.indices()])
    [link] = node.wait_for(lambda: links_at(node, stamp_of(sent)), 'TF arrived')
    assert (link.header.frame_id, link.child_frame_id) == ('map', 'source')
    np.testing.assert_allclose(pose_of(link.transform.translation, link.transform.rotation), pose(answer))
    assert len(markers_at(node, stamp_of(sent))['inliers'].points) == len(answer.indices())

    displays = yaml.safe_load((CONFIG / 'match_estimation.rviz').read_text())['Visualization Manager'][
        'Displays'
    ]
    topics = [each['Topic']['Value'] for each in displays if 'Topic' in each]
    assert [node.node.count_publishers(topic) for topic in topics] == [1, 1]


def test_a_big_endian_padded_cloud_of_mixed_types_gives_the_same_pose(node):
    prepare(node, 'rigid')
    columns = reversed(Matches('rigid', RIGID.rows).columns().items())
    odd = cloud({name: values.astype('f4' if '1' in name else 'f8') for name, values in columns}, '', '>', 3)
    fields = [PointField(**vars(each)) for each in odd.fields]
    message = PointCloud2(
        **vars(odd) | {'header': ros.header(next(STAMPS), 'map'), 'fields': fields, 'row_step': 0}
    )
    assert_near(pose(node.solve(message)), RIGID.model, 0.02, 0.2)


def test_a_scene_at_utm_coordinates_with_nan_keeps_its_inliers_each_time(node):
    prepare(node, 'rigid')
    plain = node.solve(packed('rigid', RIGID.rows)).indices().tolist()
    far = np.vstack([RIGID.rows + np.tile([5e5, 4e6, 0], 2), np.full((2, 6), np.nan)])
    first, _, again = (node.solve(packed('rigid', rows)) for rows in (far, RIGID.rows[:60], far))
    assert (first.indices().tolist(), first.model.position) == (plain, again.model.position)


def test_each_refusal_is_named_and_publishes_no_pose_and_no_transform(node):
    lacking = packed('rigid', RIGID.rows)
    lacking.fields = lacking.fields[:5]
    on_a_line = np.outer(np.arange(30.0), np.ones(6))
    refusals = [
        ('rigid', lacking, {}, 'bad_input', 'no field z2'),
        ('rigid', packed('rigid', RIGID.rows[:2]), {}, 'too_few', '2 usable'),
        ('rigid', packed('rigid', on_a_line), {}, 'degenerate', 'line'),
        ('homography', packed('homography', on_a_line[:, :4], ''), {}, 'degenerate', 'line'),
        ('rigid', packed('rigid', RIGID.rows[~RIGID.true]), {}, 'no_consensus', 'chance'),
        ('rigid', packed('rigid', RIGID.rows), {'noise_bound': '1e-06'}, 'no_consensus', 'noise_bound'),
        ('rigid', packed('rigid', RIGID.rows), {'method': 'levelled_bnb'}, 'bad_input', "model 'levelled'"),
    ]
    for model, message, settings, status, cause in refusals:
        prepare(node, model, **settings)
        assert node.solve(message) is None
        assert node.status()['status'] == status
        assert cause in node.status()['message']
    await_a_later_transform(node)
    heard = [*node.poses, *node.models, *node.inliers, *(each.transforms[0] for each in node.transforms)]
    assert not {stamp_of(each) for each in heard} & {stamp_of(each[1]) for each in refusals}


def test_the_model_is_live_and_the_latest_matches_are_solved_again(node):
    prepare(node, 'rigid')
    rows, truth, _ = simulated('linear')
    sent = packed('linear', rows)
    assert node.solve(sent) is None
    assert 'suit the model linear' in node.status()['message']
    assert 'one of rigid' in node.set('model', 'affine').reason
    answer = node.answer_to(lambda: node.set('model', 'linear'))
    assert (answer.model.header, answer.model.name, answer.pose) == (sent.header, ['x1', 'x2', 'x3'], None)
    np.testing.assert_allclose(answer.model.position, truth, atol=0.01)


@pytest.mark.parametrize(
    'qos', [LATCHED, 1, qos_profile_sensor_data], ids=['latched', 'reliable', 'best effort']
)
def test_essential_waits_for_camera_info_is_marked_as_unscaled_and_stays_off_tf(node, qos):
    forget_the_camera(node)
    prepare(node, 'essential')
    sent = packed('essential', through(VIEWS.rows, WIDE_LENS), 'optical')
    assert node.solve(sent) is None
    assert 'waiting for a CameraInfo on /left/camera_info' in node.status()['message']
    camera, poses = node.node.create_publisher(CameraInfo, 'left/camera_info', qos), len(node.poses)
    camera.publish(calibration := camera_info(WIDE_LENS, 'optical'))
    node.wait_for(
        lambda: node.poses[poses:] or (qos is not LATCHED and camera.publish(calibration)), 'it solved'
    )
    node.node.destroy_publisher(camera)

    [found] = node.poses[poses:]
    assert found.header == sent.header
    assert_near(pose_of(found.pose.pose.position, found.pose.pose.orientation), VIEWS.model, 0.03, 0.5)
    assert found.pose.covariance[[0, 7, 14]].tolist() == [1e6] * 3
    says(node, 'no metric scale')
    assert node.status()['metric_scale'] == 'False'
    node.wait_for(
        lambda: 'no metric scale' in markers_at(node, stamp_of(sent))['status'].text, 'it drew that'
    )
    await_a_later_transform(node)
    assert not links_at(node, stamp_of(sent))


def solve_with_camera(node, camera, message):
    forget_the_camera(node)
    assert node.solve(message) is None
    publisher = node.node.create_publisher(CameraInfo, 'left/camera_info', LATCHED)
    answer = node.answer_to(lambda: publisher.publish(camera_info(camera, 'optical')))
    node.node.destroy_publisher(publisher)
    return answer


def test_motion_comes_in_body_axes_once_the_static_transform_is_known(node):
    prepare(node, 'essential', base_frame='base')
    assert solve_with_camera(node, WIDE_LENS, packed('essential', through(VIEWS.rows, WIDE_LENS), '')) is None
    assert node.status()['status'] == 'no_transform'
    static, axes = publisher_to(node, TFMessage, '/tf_static', LATCHED), make_pose(BODY_FROM_OPTICAL)
    answer = node.answer_to(lambda: static.publish(ros.transform(0, 'base', 'optical', axes)))
    assert answer.pose.header.frame_id == 'base'
    assert_near(pose(answer), axes @ VIEWS.model @ axes.T, 0.03, 0.5)


def test_planar_motion_comes_through_the_lens_with_no_scale(node):
    rows, truth, true = simulated('planar_motion')
    prepare(node, 'planar_motion')
    answer = solve_with_camera(node, WIDE_LENS, packed('planar_motion', through(rows, WIDE_LENS), 'optical'))
    assert_near(pose(answer), truth, 0.03, 0.5)
    assert_separated(np.isin(np.arange(len(rows)), answer.indices()), true)
    assert answer.pose.pose.covariance[0] == 1e6


def test_a_panorama_needs_no_calibration_and_gives_a_rotation_and_a_focal_length(node):
    rows, rotation, _ = simulated('panorama')
    forget_the_camera(node)
    prepare(node, 'panorama')
    assert node.solve(packed('panorama', rows, 'optical')) is None
    publisher = node.node.create_publisher(CameraInfo, 'left/camera_info', LATCHED)
    from_camera = node.answer_to(lambda: publisher.publish(CameraInfo(width=641, height=481)))
    node.node.destroy_publisher(publisher)
    assert 'two numbers' in node.set('principal_point', [320.0]).reason
    prepare(node, 'panorama', principal_point=[420, 240])
    for answer in (from_camera, node.solve(packed('panorama', rows + np.array([100, 0, 100, 0]), 'optical'))):
        assert_near(pose(answer), make_pose(rotation), 1e-12, 0.3)
        assert answer.model.name[-2:] == ['m33', 'focal_length']
        assert answer.model.position[-1] == pytest.approx(500, rel=0.02)
        assert 0 < answer.pose.pose.covariance[28] < 1e-4


@pytest.mark.parametrize('name', ['kitti_010', 'kitti_060'])
def test_real_3d_matches_give_the_pose_with_no_bound(node, data, name):
    entry = listed(data / 'matches3d/sets.csv', 'set', name)
    rows = [np.loadtxt(data / 'matches3d' / entry[side]) for side in ('source', 'target')]
    truth = np.vstack([np.array(list(entry.values())[-12:], float).reshape(3, 4), [0, 0, 0, 1]])
    prepare(node, 'rigid')
    answer = node.solve(sent := packed('rigid', rows))
    assert_near(pose(answer), truth, 0.6, 2)
    node.wait_for(lambda: links_at(node, stamp_of(sent)), 'TF arrived')


def test_real_image_matches_behind_a_lens_give_the_published_motion(node, data):
    entry = listed(data / 'matches2d/index.csv', 'file', 'strecha/fountain-P11_1_4.csv')
    matrix, rotation, travel = (np.array(entry[name].split(), float) for name in ('K1', 'R', 't'))
    camera = Camera(matrix.reshape(3, 3), WIDE_LENS.distortion)
    rows = through(np.loadtxt(data / 'matches2d' / entry['file'], delimiter=',', skiprows=1), camera)
    prepare(node, 'essential')
    answer = solve_with_camera(node, camera, packed('essential', rows, 'optical'))
    assert_near(pose(answer), make_pose(rotation.reshape(3, 3), travel / np.linalg.norm(travel)), 0.02, 0.5)


def test_real_image_matches_give_a_homography_that_fits_the_validation_points(node, data):
    rows, checks = (
        np.loadtxt(data / f'matches2d/homogr/{name}.csv', delimiter=',', skiprows=1)[:, :4]
        for name in ('Boston', 'Boston_validation')
    )
    forget_the_camera(node)
    prepare(node, 'homography')
    answer = node.solve(packed('homography', rows))
    mapped = np.insert(checks[:, :2], 2, 1, axis=1) @ np.reshape(answer.model.position, (3, 3)).T
    assert np.linalg.norm(mapped[:, :2] / mapped[:, 2:] - checks[:, 2:], axis=1).mean() < 2


@pytest.mark.parametrize(('method', 'certified'), [('gtm', True), ('tree_search', True), ('ibco', False)])
def test_a_global_solver_answers_and_says_what_it_proved(node, method, certified):
    rows, truth, _ = simulated('linear', count=24)
    prepare(node, 'linear', method=method, noise_bound=0.04)
    answer = node.solve(packed('linear', rows))
    assert answer.model.position == pytest.approx(truth, abs=0.03)
    assert node.status()['certified'] == str(certified)


@pytest.mark.parametrize('method', ['gtm', 'tree_search'])
def test_a_long_search_shows_progress_and_yields_to_a_new_setting(node, method):
    prepare(node, 'linear', method=method, noise_bound=0.01)
    node.matches.publish(packed('linear', np.random.default_rng(0).normal(size=(1000, 6))))
    node.wait_for(lambda: node.status()['status'] == 'searching', 'it told of its search')
    assert 0 <= float(node.status()['progress']) < 1
    answers = node.answers()
    assert node.answer_to(lambda: node.set('method', 'gnc_tls')) is None
    assert (node.status()['method'], node.answers()) == ('gnc_tls', answers + 1)


def test_a_silent_topic_is_named(node):
    says(node, 'no data on /matches')


def test_all_models_gives_each_body_its_pose_and_its_inliers_and_none_a_transform(node):
    poses, small = node.collect(PoseArray, 'match_estimation/poses'), simulated('rigid', 1, 60)
    prepare(node, 'rigid', all_models=True)
    node.wait_for(lambda: node.node.count_publishers('match_estimation/poses'), 'it was heard')
    sent = packed('rigid', np.vstack([small.rows, RIGID.rows]))
    assert node.is_answered_ok(lambda: node.matches.publish(sent))
    node.wait_for(
        lambda: all(
            each and stamp_of(each[-1]) == stamp_of(sent) for each in (poses, node.models, node.inliers)
        ),
        'its outputs arrived',
    )
    for found, truth in zip(poses[-1].poses, (RIGID.model, small.model), strict=True):
        assert_near(pose_of(found.position, found.orientation), truth, 0.02, 0.2)
    index, group = decode_fields(node.inliers[-1], ['index', 'group']).T
    assert (len(index), set(group[index < 60]), set(group[index >= 60])) == (108, {2}, {1})
    assert (node.models[-1].name[::16], node.status()['models']) == (['1/m11', '2/m11'], '2')
    await_a_later_transform(node)
    assert not links_at(node, stamp_of(sent))
