"""What PoseGraph and MapGraph messages mean."""

from types import SimpleNamespace as Fields

import numpy as np
import pytest
from front_end_drives import Drive, Link, map_graph, placed, pose_graph, typestore
from loop_drives import DIAGONAL, TRUE_LOOPS, Square, feed, message, planar, stamp, told
from scipy.spatial.transform import Rotation

from robust_perception.errors import InputError
from robust_perception.geometry.poses import inverse, make_pose
from robust_perception.io.messages.graph_reading import read_graph_message
from robust_perception.slam.backend.backend import Backend
from robust_perception.slam.backend.settings import BackendSettings
from robust_perception.slam.measurements import FrontEndGraph, edge_of

DRIVE = Drive()
TILTED = make_pose(Rotation.from_rotvec([0.3, -1.2, 0.5]).as_matrix(), np.array([3.0, -2.0, 1.0]))
BOTH = pytest.mark.parametrize('build', [pose_graph, map_graph])


def given(*messages, pipeline=None):
    pipeline = pipeline or Backend(BackendSettings())
    for each in messages:
        pipeline.add_graph(FrontEndGraph.of('pose_graph' if hasattr(each, 'edges') else 'map_graph', each))
    return pipeline


def key(build, place):
    return f'0:{place}' if build is pose_graph else str(place + 1)


def right_verdicts(build):
    return {(key(build, a), key(build, b)): (a, b) != DIAGONAL for a, b in [*TRUE_LOOPS, DIAGONAL]}


@BOTH
@pytest.mark.parametrize('stated', [True, False], ids=['covariances', 'zeros'])
def test_the_result_is_that_of_the_same_edges_on_the_nodes_own_topics(build, stated):
    random, links = np.random.default_rng(0), []
    for each in DRIVE.links():
        root = np.diag([0.03, 0.06, 0.02, 0.002, 0.004, 0.008]) @ (np.eye(6) + random.normal(0, 0.2, (6, 6)))
        pose = inverse(TILTED) @ each.pose @ TILTED
        links.append(each._replace(pose=pose, covariance=stated * root @ root.T))
    plain = Backend(BackendSettings())
    for e in links:
        edge = message(stamp(e.second), key(build, e.first), key(build, e.second), e.pose, e.covariance)
        plain.intake.add_edges([edge_of(edge, not e.kind)])
    pipeline = given(build(links))
    report, expected = pipeline.settle(), plain.settle()
    assert told(report) == told(expected)
    assert sum(told(report).values()) >= 5
    np.testing.assert_allclose(
        pipeline.acceptance.drawing().poses, plain.acceptance.drawing().poses, atol=1e-6
    )
    assert report.values['repaired_covariances'] == (0 if stated else len(links))
    assert (report.pose.stamp, report.values['odometry_source']) == (stamp(49), build.__name__)
    np.testing.assert_allclose(report.decisions[0][0].ros_covariance(), links[49].covariance, atol=1e-12)


def test_keys_of_64_bits_are_exact_and_two_robots_share_one_map():
    offset = 2**64 - 50
    links = DRIVE.links() + [each._replace(robots=(1, 1)) for each in DRIVE.links(10)]
    # An edge between robots is never trusted, whatever its type.
    links += [Link(int(place > 0), place, place, np.eye(4), robots=(0, 1)) for place in (0, 3, 6, 9)]
    report = given(pose_graph(links, offset=offset)).settle()
    assert told(report)[f'0:{2**64 - 41}', f'1:{2**64 - 41}']
    assert len(told(report)) == 10
    assert (report.values['poses'], report.values['poses_off_map']) == (60, 0)


def test_a_loop_that_kimera_rejected_is_judged_here_and_other_types_are_counted_once():
    links = [each._replace(kind=3) if each.kind else each for each in DRIVE.links()]
    links += [Link(kind, 3, 30, np.eye(4)) for kind in (2, 4, 5, 6, 7, 8, 99)]
    graph = pose_graph(links, nodes=[(0, place) for place in range(50)])
    graph.nodes += pose_graph([], nodes=[(0, 49), (0, 700)], delay=99).nodes  # A mesh's vertices.
    report = given(graph, graph).settle()
    assert told(report) == right_verdicts(pose_graph)
    assert report.pose.stamp == stamp(49)
    assert (report.values['skipped_edges'], report.values['poses'], report.warnings) == (7, 50, {})


def test_every_closure_of_rtabmap_is_judged_and_priors_landmarks_and_virtual_links_are_counted():
    links = [e._replace(kind=1 + row % 4) if e.kind else e for row, e in enumerate(DRIVE.links())]
    others = [(5, 3, 30), (7, 3, 3), (8, -8, 3), (9, 4, 4), (1, 3, -8), (99, 1, 9)]
    graph = map_graph(links + [Link(*each, np.eye(4)) for each in others], ids=[-8, *range(50)])
    report = given(graph, graph).settle()
    assert told(report) == right_verdicts(map_graph)
    assert [report.values[name] for name in ('skipped_edges', 'poses', 'held', 'self_loops')] == [6, 50, 0, 0]


def test_a_merged_link_is_trusted_only_between_consecutive_poses_and_never_counts_twice():
    steps, false = DRIVE.links(30)[:29], Link(6, 5, 26, np.eye(4))
    merged = Link(6, 9, 11, steps[9].pose @ steps[10].pose)
    reduced = map_graph([*steps[:9], merged, *steps[11:], false])
    late = given(reduced).settle()
    assert (told(late), late.values['poses'], late.values['poses_off_map']) == ({('6', '27'): False}, 29, 0)
    from_the_start = given(map_graph(steps), reduced).settle()
    assert (told(from_the_start), from_the_start.values['skipped_edges']) == ({}, 2)


def test_a_loop_that_kimera_multi_calls_odometry_does_not_replace_the_odometry():
    steps = [pose_graph([each]) for each in DRIVE.links(6)]
    false = pose_graph([Link(0, 0, 1, planar(9, 9))], time=0, nodes=[])
    report = given(*steps, false).settle()
    assert (told(report), report.warnings) == ({('0:0', '0:1'): False}, {})
    np.testing.assert_allclose(report.pose.pose, DRIVE.reckoned[5], atol=1e-6)


@BOTH
def test_a_malformed_edge_is_skipped_and_counted_once(build):
    graph = build([*DRIVE.links(), *(Link(1, 7, end, np.eye(4)) for end in (20, 21, 7))])
    parts, name, kind = (
        (graph.edges, 'pose', 'Pose') if build is pose_graph else (graph.links, 'transform', 'Transform')
    )
    setattr(parts[-2], name, placed(np.zeros(7), kind))
    setattr(parts[-3], name, placed(np.array([np.nan, 0, 0, 0, 0, 0, 1]), kind))
    report = given(graph, graph).settle()
    assert told(report) == right_verdicts(build)
    assert (report.values['invalid'], report.values['self_loops']) == (2, 1)
    assert f'to {key(build, 21)} on {build.__name__}: the quaternion' in report.warnings['invalid']


@BOTH
@pytest.mark.parametrize('value', [np.nan, np.inf, -1.0, 1e308])
def test_an_unusable_matrix_is_repaired(build, value):
    graph = build(DRIVE.links())
    for part in (graph.edges if build is pose_graph else graph.links)[48:50]:
        part.covariance = part.information = np.full(36, value)
    report = given(graph, graph).settle()
    assert told(report) == right_verdicts(build)
    assert report.values['repaired_covariances'] == 2
    assert report.decisions[0].candidate.ros_covariance().shape == (6, 6)


def test_an_empty_message_and_one_of_another_layout_leave_the_graph_alone():
    empty, other = map_graph([], time=0, ids=[]), Fields(header=map_graph([], ids=[0]).header)
    report = given(map_graph(DRIVE.links()), empty, other).settle()
    assert (report.status, report.values['poses'], report.values['invalid']) == ('ok', 50, 1)


@BOTH
@pytest.mark.parametrize('count', [0, 1, 2, 55])
@pytest.mark.parametrize('frame', ['', 'map', 'world/robot'])
def test_bytes_are_read_as_the_decoded_message_is_and_refused_if_cut_short(build, count, frame):
    links = [each._replace(robots=(2, 2)) for each in [Link(7, 3, 3, TILTED), *DRIVE.links()][:count]]
    graph, topic = build(links, time=stamp(3.5), poses=DRIVE.reckoned), build.__name__
    for row, part in enumerate([graph, *getattr(graph, 'nodes', []), *getattr(graph, 'edges', [])]):
        part.header.frame_id, part.header.stamp.nanosec = frame + 'x' * (row % 3), row
    data = bytes(typestore().serialize_cdr(graph, graph.__msgtype__))
    np.testing.assert_equal(vars(read_graph_message(topic, data)), vars(read_graph_message(topic, graph)))
    for damaged in (data[:-1], data[:9], data + bytes(range(64)), b'', data[:12] + b'\xff' * 4 + data[16:]):
        with pytest.raises(InputError):
            read_graph_message(topic, damaged)


def test_the_ros_1_layouts_are_read():
    def recorded(graph, *renames):
        store, name = typestore(*renames, ros1=True), graph.__msgtype__
        return store.deserialize_ros1(
            typestore().cdr_to_ros1(typestore().serialize_cdr(graph, name), name), name
        )

    camel = ('from_id', 'fromId'), ('to_id', 'toId'), ('poses_id', 'posesId'), ('map_to_odom', 'mapToOdom')
    assert told(given(recorded(map_graph(DRIVE.links()), *camel)).settle()) == right_verdicts(map_graph)
    no_robots = ('robot_from', 'unused_a'), ('robot_to', 'unused_b'), ('robot_id', 'unused_c')
    for renames in ((), no_robots):
        assert told(given(recorded(pose_graph(DRIVE.links()), *renames)).settle()) == right_verdicts(
            pose_graph
        )


@BOTH
def test_the_map_is_the_front_ends_and_tf_leads_to_its_odometry_frame(build):
    poses = [TILTED @ each for each in DRIVE.reckoned]
    pipeline = given(build(DRIVE.links(), poses=poses))
    report = pipeline.settle()
    np.testing.assert_allclose(pipeline.acceptance.drawing().poses[0], TILTED, atol=1e-9)
    np.testing.assert_allclose(report.link.pose @ poses[-1], report.pose.pose, atol=1e-9)


def test_odom_adds_no_poses_and_places_the_odometry_frame_for_a_pose_graph():
    odom = Square(origin=planar(30, -4, 2.0))
    pipeline = feed(given(), odom.odom(0, 5))
    report = feed(given(pose_graph(DRIVE.links()), pipeline=pipeline), odom.odom(5)).settle()
    assert (report.values['poses'], report.warnings) == (50, {})
    np.testing.assert_allclose(report.link.pose @ odom.reckoned[-1], report.pose.pose, atol=1e-9)


def test_a_second_session_has_no_pose_until_loops_link_it_and_map_to_odom_places_its_odometry():
    links, odometry = DRIVE.links(), [inverse(DRIVE.reckoned[40]) @ each for each in DRIVE.reckoned]
    pipeline = given(map_graph(links[:39], poses=DRIVE.reckoned), map_graph(links[40:49], poses=odometry))
    apart = pipeline.settle()
    assert (apart.status, apart.pose, apart.link) == ('unconnected', None, None)
    linked = map_graph(links[:39] + links[40:], poses=odometry, map_from_odom=planar(1, 2, 0.3))
    report = given(linked, pipeline=pipeline).settle()
    assert (report.status, report.values['poses_off_map'], report.warnings) == ('ok', 0, {})
    np.testing.assert_allclose(report.link.pose @ odometry[-1], report.pose.pose, atol=1e-9)


def test_a_pose_has_its_nodes_stamp_even_if_the_node_comes_later():
    expected, nodes = [stamp(each) for each in range(50)], [(0, place) for place in range(50)]
    for messages in (
        [pose_graph(DRIVE.links())],
        [pose_graph(DRIVE.links(), time=0, nodes=[]), pose_graph([], nodes=nodes)],
    ):
        pipeline = given(*messages)
        assert pipeline.settle().values['self_loops'] == 0
        assert pipeline.acceptance.drawing().times.tolist() == expected


def test_a_pose_of_rtabmap_has_the_stamp_of_the_message_in_which_it_was_newest():
    pipeline = given(map_graph([], ids=[0]), *(map_graph(DRIVE.links(stop)) for stop in (2, 3, 5)))
    pipeline.report()
    assert pipeline.acceptance.drawing().times.tolist() == [stamp(0), stamp(1), stamp(2), 0, stamp(4)]
