"""A plain `odom` stream, with time stamps for keys."""

import re

import numpy as np
import pytest
from loop_drives import Square, distance, feed, message, planar, stamp, told

from benchmarks.scan_confidence import REGION, squared_distance
from robust_perception.geometry.frame_tree import SECOND
from robust_perception.geometry.poses import inverse
from robust_perception.nodes.tf_stamps import TfStamps
from robust_perception.slam.backend.backend import Backend
from robust_perception.slam.backend.settings import BackendSettings

SQUARE = Square(key=stamp, origin=planar(30, -4, 2.0))


def pipeline_with(messages=(), **settings):
    return feed(Backend(BackendSettings(**settings)), messages)


def odom(seconds, pose, frame='odom'):
    return 'odom', message(round(seconds * SECOND), frame, 'base', pose)


def on_circle(seconds):
    """A lap of 20 s, at a speed that swings, so that keyframes alone would interpolate badly."""
    angle = np.pi / 10 * seconds + 0.08 * np.sin(3 * seconds)
    return planar(3 * np.sin(angle), 3 - 3 * np.cos(angle), angle)


def test_the_square_is_corrected_in_a_map_that_begins_as_the_odometry_frame():
    report = pipeline_with(SQUARE.loops() + SQUARE.odom()).settle()
    assert told(report) == SQUARE.verdicts()
    truth = SQUARE.reckoned[0] @ SQUARE.truth[-1]
    assert distance(report.pose.pose, truth) < distance(SQUARE.reckoned[-1], truth)
    np.testing.assert_allclose(report.link.pose @ SQUARE.reckoned[-1], report.pose.pose, atol=1e-9)


def test_keys_between_messages_and_keyframes_are_interpolated():
    pipeline = pipeline_with(
        [odom(each, on_circle(each)) for each in np.arange(1, 30, 0.02)], keyframe_angle=1
    )
    for first, second in [(each, each + 20.3) for each in (1.013, 2.507, 4.111, 6.789, 8.675)]:
        keys = round(first * SECOND), round(second * SECOND)
        claim = inverse(on_circle(first)) @ on_circle(second)
        feed(pipeline, [('loop_candidates', message(keys[1], *keys, claim))])
    report = pipeline.settle()
    assert list(told(report).values()) == [True] * 5
    assert report.values['poses'] < 150
    graph = pipeline.acceptance.belief.graph
    first, second = graph.poses[graph.edges[~graph.odometry].T]
    np.testing.assert_allclose(first @ graph.measurements[~graph.odometry], second, atol=0.01)


def test_the_pose_follows_each_message_and_a_robot_at_rest_adds_nothing():
    pipeline = pipeline_with([odom(1 + each / 50, planar(1.0), '/wheels') for each in range(500)])
    report = feed(pipeline, [odom(11, planar(1.1), '/wheels')]).report()
    assert (report.values['poses'], report.pose.stamp, report.link.child) == (1, 11 * SECOND, 'wheels')
    assert len(pipeline.acceptance.builder.records) <= 2
    np.testing.assert_allclose(report.pose.pose, planar(1.1), atol=1e-9)


def test_a_looping_bag_starts_afresh():
    pipeline = pipeline_with(SQUARE.odom() + SQUARE.loops())
    pipeline.settle()
    report = feed(pipeline, SQUARE.odom(0, 1)).settle()
    assert (report.values['poses'], report.values['loops'], report.pose.stamp) == (1, 0, stamp(0))
    np.testing.assert_allclose(report.link.pose, np.eye(4), atol=1e-9)
    assert 'went back from 59.000 to 10.000 s' in report.warnings['rewind']


def stepped(place):
    """The clock steps back by 10 s after the 28th pose, between two corners."""
    return stamp(place - 10 * (place >= 28))


def stepped_odom(drive):
    return [odom(stepped(place) / SECOND, pose) for place, pose in enumerate(drive.reckoned)]


def test_after_a_step_of_the_clock_loops_close_under_the_stamps_that_their_poses_had():
    drive = Square(key=stepped, origin=planar(30, -4, 2.0))
    report = pipeline_with(stepped_odom(drive) + drive.loops()[:5]).settle()
    expected = pipeline_with(SQUARE.odom() + SQUARE.loops()[:5]).settle()
    assert told(report) == dict(list(drive.verdicts().items())[:5])
    assert (report.values['poses'], report.values['breaks'], report.pose.stamp) == (50, 0, stepped(49))
    np.testing.assert_allclose(report.pose.pose, expected.pose.pose, atol=1e-9)
    assert 'the clock has stepped' in report.warnings['rewind']


def test_a_candidate_whose_stamp_two_poses_share_is_refused():
    drive = Square(key=stepped, origin=planar(30, -4, 2.0))
    report = pipeline_with([*stepped_odom(drive), drive.loop(5, 35)]).settle()
    assert (report.values['loops'], report.values['held']) == (0, 0)
    assert 'two poses have the stamp' in report.warnings['invalid']


@pytest.mark.parametrize('pose', [SQUARE.reckoned[20], np.eye(4), SQUARE.reckoned[-1] @ planar(1, 0, 2)])
def test_stamps_that_go_back_while_the_pose_jumps_start_afresh(pose):
    report = pipeline_with([*SQUARE.odom(), odom(30, pose), odom(31, pose)]).settle()
    assert (report.values['poses'], report.status) == (1, 'ok')
    assert 'starts afresh' in report.warnings['rewind']


@pytest.mark.parametrize(
    ('stray', 'count', 'cause'),
    [
        (odom(58.9, SQUARE.reckoned[-1]), 'late', 'not later'),
        (odom(0, np.eye(4)), 'late', 'not later'),
        (odom(60, np.eye(4), 'gps'), 'invalid', "in the frame 'gps'"),
        (odom(60, planar(np.inf)), 'invalid', 'not finite'),
    ],
)
def test_a_stray_message_is_skipped_and_the_graph_stays(stray, count, cause):
    report = pipeline_with([*SQUARE.odom(), stray]).settle()
    assert (report.values['poses'], report.values[count], report.pose.stamp) == (50, 1, stamp(49))
    assert report.link.child == 'odom'
    assert cause in report.warnings[count]


@pytest.mark.parametrize(
    ('after', 'cause'),
    [
        ([odom(each, SQUARE.reckoned[-1] @ planar(3.0)) for each in (80, 81)], 'over max_gap'),
        ([odom(59.1, SQUARE.reckoned[-1] @ planar(20.0))], 'over max_speed'),
        ([odom(61, np.eye(4))], 'started again from its origin'),
    ],
)
def test_broken_odometry_gives_no_pose_and_no_tf_and_the_path_stays(after, cause):
    pipeline = pipeline_with([*SQUARE.odom(), *SQUARE.loops(), *after])
    report = pipeline.settle()
    assert (report.status, report.pose, report.link) == ('unconnected', None, None)
    assert cause in report.warnings['break']
    assert (told(report), len(pipeline.acceptance.drawing().poses)) == (SQUARE.verdicts(), 50)


def test_after_the_odometry_restarts_loops_put_its_new_frame_on_the_map():
    restarted = Square(key=stamp, origin=inverse(Square().reckoned[35]))
    report = pipeline_with(SQUARE.odom(0, 20) + restarted.odom(35) + SQUARE.loops()[:5]).settle()
    assert (report.status, report.values['breaks']) == ('ok', 1)
    assert distance(report.link.pose @ restarted.reckoned[-1], SQUARE.reckoned[0] @ SQUARE.truth[-1]) < 0.3


def test_a_silence_at_rest_breaks_nothing():
    report = pipeline_with(
        [*SQUARE.odom(), *(odom(each, SQUARE.reckoned[-1]) for each in (500, 501))]
    ).settle()
    assert (report.status, report.values['breaks'], report.pose.stamp) == ('ok', 0, 501 * SECOND)


def test_a_key_inside_a_gap_is_never_guessed():
    report = pipeline_with([*SQUARE.odom(0, 10), *SQUARE.odom(30), SQUARE.loop(5, 25)]).settle()
    assert (report.decisions, report.values['held']) == ([], 1)


def test_tf_is_stamped_by_the_clock_that_the_input_follows_and_never_twice_alike():
    stamps, now = TfStamps(), 1000 * SECOND
    stamps.hear(now - SECOND, now)
    assert stamps.next(now, 1.0) == now + SECOND
    for each in (4, 5):
        stamps.hear(each * SECOND, now)
    assert [stamps.next(now, 1.0), stamps.next(now, 1.0)] == [6 * SECOND, 6 * SECOND + 1]
    stamps.hear(2**31 * SECOND - 2, now)
    assert stamps.next(now, 1.0) == 6 * SECOND + 2
    stamps.hear(2**31 * SECOND - 1, now)
    assert now < stamps.next(now, 1.0) < 2**31 * SECOND


def test_a_jump_in_the_variances_begins_a_new_part_and_a_constant_huge_one_does_not():
    def drive(variances):
        steps = enumerate(variances, 1)
        return pipeline_with(
            [('odom', message(stamp(n), 'odom', 'base', planar(n), each * np.eye(6))) for n, each in steps]
        ).settle()

    assert drive([1e6] * 5).values['breaks'] == 0
    report = drive([0.1, 0.2, 1e6, 1e6, 2e6 + 1])
    assert (report.values['breaks'], report.status) == (2, 'unconnected')
    assert 'lost its pose' in report.warnings['break']


def test_a_robot_carried_unknown_to_its_wheels_bends_no_map_and_its_pose_is_contested():
    drive = Square(90, key=stamp)
    slip = drive.reckoned[55] @ inverse(drive.reckoned[70])
    pipeline = pipeline_with(drive.odom(0, 56) + [drive.loop(each, each + 40) for each in range(0, 16, 2)])
    feed(pipeline, [odom(10 + each, slip @ drive.reckoned[max(each, 70)]) for each in range(56, 90)])
    scattered = [drive.loop(3 * each % 40, each, planar()) for each in range(71, 81)]
    assert feed(pipeline, scattered).settle().status == 'ok'
    report = feed(pipeline, [drive.loop(each % 40, each) for each in range(85, 90)]).settle()
    assert report.status == 'contested'
    assert squared_distance(report.pose.pose, report.pose.covariance(), drive.truth[89]) < REGION
    [said] = re.findall(r'robot is (\S+) m', report.reason)
    assert float(said) == pytest.approx(distance(report.pose.pose, drive.truth[89]), abs=0.5)
    assert max(map(distance, pipeline.acceptance.drawing().poses[:55], drive.truth)) < 0.3
