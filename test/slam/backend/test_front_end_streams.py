"""PoseGraph and MapGraph over time: resends, amendments, restarts and storage."""

import numpy as np
import pytest
from front_end_drives import Drive, Link, map_graph, pose_graph
from loop_drives import Square, feed, planar, stamp, told

from robust_perception.geometry.poses import inverse
from robust_perception.slam.backend.backend import Backend
from robust_perception.slam.backend.settings import BackendSettings
from robust_perception.slam.measurements import FrontEndGraph

DRIVE = Drive()
LINKS = DRIVE.links()
OTHER = [each._replace(pose=each.pose @ planar(0.5)) for each in LINKS[:49]]
BOTH = pytest.mark.parametrize('build', [pose_graph, map_graph])
STYLES = pytest.mark.parametrize('whole', [True, False], ids=['whole', 'incremental'])


def given(messages, pipeline=None, **settings):
    pipeline = pipeline or Backend(BackendSettings(**settings))
    for each in messages:
        pipeline.add_graph(FrontEndGraph.of('pose_graph' if hasattr(each, 'edges') else 'map_graph', each))
    return pipeline


def stream(build, whole, places, links=LINKS, **options):
    return [
        build([e for e in links if e.second == place or (whole and e.second < place)], **options)
        for place in places
    ]


def path(pipeline):
    pipeline.settle()
    return pipeline.acceptance.drawing().poses


@BOTH
@STYLES
def test_a_stream_gives_what_one_message_gives_and_counts_each_edge_once(build, whole):
    pipeline, verdicts, warnings = given([]), [], {}
    places = (1, 2, 3, 25, 40, 41, 49) if whole else range(1, 50)
    for each in [*stream(build, whole, places), build(LINKS, time=stamp(90)), build(LINKS)]:
        report = given([each, each], pipeline).report()
        verdicts += report.decisions
        warnings |= report.warnings
    names = 'received_graphs', 'received_odometry', 'received_candidates', 'repeated', 'withdrawn_loops'
    assert [report.values[name] for name in names] == [2 * len(places) + 4, 49, 6, 0, 0]
    assert (len(verdicts), warnings) == (6, {})
    np.testing.assert_allclose(path(pipeline), path(given([build(LINKS)])), atol=1e-6)


def test_a_link_that_rtabmap_turns_round_in_single_precision_is_the_same_link():
    turned = [Link(e.kind, e.second, e.first, inverse(e.pose).astype('f4').astype(float)) for e in LINKS]
    for messages in ([map_graph(LINKS), map_graph(turned)], [map_graph(LINKS + turned)]):
        values = given(messages).settle().values
        assert [values[name] for name in ('received_odometry', 'loops', 'refined_edges')] == [49, 6, 0]


@BOTH
def test_refined_and_withdrawn_edges_leave_the_graph_that_the_front_end_now_has(build, tmp_path):
    links = list(LINKS)
    for row in (0, 20, 50):
        links[row] = links[row]._replace(pose=links[row].pose @ planar(0.02))
    del links[49]
    pipeline = given([build(LINKS)], state_file=str(tmp_path / 'state'))
    before = told(pipeline.settle())
    report = given([build(links, time=stamp(50))] * 2, pipeline).settle()
    changed = [pair for pair, accepted in told(report).items() if accepted != before[pair]]
    assert changed == [('0:0', '0:40') if build is pose_graph else ('1', '41')]
    assert [report.values[name] for name in ('refined_edges', 'withdrawn_loops', 'loops')] == [3, 1, 5]
    assert (report.warnings, report.pose.stamp) == ({}, stamp(49))
    expected = path(given([build(links)]))
    np.testing.assert_allclose(path(pipeline), expected, atol=1e-6)
    pipeline.close()
    np.testing.assert_allclose(path(given([], state_file=str(tmp_path / 'state'))), expected, atol=1e-6)


def test_links_that_leave_rtabmaps_working_memory_stay():
    local = map_graph([each for each in LINKS if each.first >= 7], time=stamp(50))
    report = given([map_graph(LINKS), local, map_graph(LINKS, time=stamp(51))]).settle()
    assert [report.values[name] for name in ('withdrawn_loops', 'received_candidates', 'poses')] == [0, 6, 50]


def test_another_publishers_loops_stay_when_the_whole_graph_comes_without_them():
    again = LINKS[49]._replace(pose=LINKS[49].pose @ planar(0.01))
    loops = [pose_graph(each, time=0, nodes=[]) for each in (LINKS[49:], [again])]
    values = given([loops[0], pose_graph(LINKS[:49]), loops[1], pose_graph(LINKS[:49])]).settle().values
    assert (values['loops'], values['withdrawn_loops'], values['refined_edges']) == (7, 0, 0)


@BOTH
@STYLES
@pytest.mark.parametrize(
    ('links', 'delay', 'why'),
    [(LINKS, 0, 'went back'), (OTHER, 100, 'started again'), (OTHER, -5, 'started again')],
)
def test_a_looping_bag_or_a_restarted_front_end_starts_afresh(build, whole, links, delay, why):
    again = stream(build, whole, range(1, 4), links, delay=delay)
    pipeline = given(stream(build, whole, range(1, 9)) + again)
    report = pipeline.settle()
    assert why in report.warnings['rewind']
    assert (report.values['poses'], report.pose.stamp) == (4, stamp(3 + delay))
    np.testing.assert_allclose(path(pipeline), path(given(again)))


def test_a_restart_is_noticed_when_its_edges_join_other_keys():
    skipping = map_graph([Link(0, 0, 4, planar(1))], delay=100)
    assert given([map_graph(LINKS), skipping]).settle().values['poses'] == 2
    joined_late = stream(pose_graph, False, range(20, 24)) + stream(pose_graph, False, [1], delay=100)
    assert given(joined_late).settle().values['poses'] == 2


def test_tf_is_withheld_while_a_restarted_rtabmap_stands_still():
    pipeline = given(
        [map_graph(LINKS), map_graph([], ids=[0], delay=100), map_graph([], ids=[0, 7], delay=100)]
    )
    report = pipeline.settle()
    assert report.link is None
    assert 'until map_graph links' in report.warnings['tf']
    assert given([map_graph(OTHER[:1], delay=110)], pipeline).settle().link is not None
    assert pipeline.acceptance.drawing().times.tolist() == [stamp(100), stamp(111)]


def test_robots_whose_clocks_differ_do_not_pass_for_a_looping_bag():
    second = [each._replace(robots=(1, 1)) for each in LINKS]
    streams = stream(pose_graph, True, range(1, 6), delay=500), stream(pose_graph, True, range(1, 6), second)
    report = given([each for pair in zip(*streams, strict=True) for each in pair]).settle()
    assert (report.values['poses'], report.warnings) == (12, {})


@BOTH
def test_a_resumed_graph_keeps_its_stamps_and_takes_only_what_is_new(build, tmp_path):
    state, messages = str(tmp_path / 'state'), stream(build, True, [1, 2, 44, 49], poses=DRIVE.reckoned)
    given(messages[:3], state_file=state).close()
    pipeline = feed(given([], state_file=state), Square().odom(0, 3))
    resumed = pipeline.settle().values
    assert (resumed['odometry_source'], resumed['poses']) == (build.__name__, 45)
    report, unbroken = given(messages, pipeline).settle(), given(messages)
    assert (report.values['received_candidates'], report.values['loops'], report.warnings) == (2, 6, {})
    np.testing.assert_allclose(path(pipeline), path(unbroken), atol=1e-6)
    assert pipeline.acceptance.drawing().times.tolist() == unbroken.acceptance.drawing().times.tolist()
    assert sorted(each.name for each in tmp_path.iterdir()) == ['state', 'state.lock']


@BOTH
def test_a_saved_graph_is_loaded_and_continued_and_a_reset_one_is_heard_again(build, tmp_path):
    pipeline = given([build(DRIVE.links(45))], graph_folder=str(tmp_path))
    pipeline.save()
    pipeline.reset()
    assert given([build(DRIVE.links(45))], pipeline).settle().values['poses'] == 45
    pipeline.load()
    report = given([build(LINKS)], feed(pipeline, Square().odom(0, 3))).settle()
    assert (report.status, report.values['poses'], report.values['loops'], report.warnings) == (
        'ok',
        50,
        6,
        {},
    )


def test_an_unreadable_state_file_is_left_alone_by_an_amendment_and_a_restart(tmp_path):
    (tmp_path / 'state').write_text('damaged\n')
    messages = map_graph(LINKS), map_graph(LINKS[:-1]), map_graph(OTHER[:2], delay=100)
    report = given(messages, state_file=str(tmp_path / 'state')).settle()
    assert (report.status, report.decisions, report.values['loops']) == ('bad_state_file', [], 5)
    assert (tmp_path / 'state').read_text() == 'damaged\n'
