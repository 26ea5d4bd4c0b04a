"""The state file, and saving and loading."""

import resource
import shutil
from dataclasses import replace

import numpy as np
import pytest
from loop_drives import Square, feed, message, planar, stamp, told

import robust_perception as rp
from robust_perception.slam.backend.backend import Backend
from robust_perception.slam.backend.settings import BackendSettings

SQUARE, STAMPED = Square(), Square(key=stamp)


@pytest.fixture
def start(tmp_path):
    pipelines = []

    def start(messages=(), state=''):
        settings = BackendSettings(graph_folder=str(tmp_path), state_file=state and str(tmp_path / state))
        pipelines.append(Backend(settings))
        return feed(pipelines[-1], messages)

    yield start
    for each in pipelines:
        each.close()


def naming(pipeline, name):
    pipeline.configure(replace(pipeline.settings, graph_file=name))
    return pipeline


@pytest.mark.parametrize('drive', [SQUARE, STAMPED], ids=['edges', 'odom'])
def test_the_state_file_holds_every_edge_by_the_time_of_its_verdict(start, tmp_path, drive):
    odometry = drive.edges if drive is SQUARE else drive.odom
    first = start(odometry(0, 47) + drive.loops(), 'state.jsonl')
    given = told(first.report())
    shutil.copy(tmp_path / 'state.jsonl', tmp_path / 'copy.jsonl')
    resumed = start(state='copy.jsonl')
    unsolved = resumed.report()
    assert (unsolved.status, unsolved.decisions, unsolved.link) == ('solving', [], None)
    assert (told(resumed.settle()), len(given)) == (given, 5)
    ends = [feed(each, odometry(46)).settle() for each in (first, resumed)]
    assert told(ends[1]) == {drive.keys(8, 48): True}
    np.testing.assert_allclose(ends[0].link.pose, ends[1].link.pose, atol=1e-9)


def test_after_a_resume_tf_waits_to_see_that_the_odometry_frame_is_the_same(start):
    start(STAMPED.odom() + STAMPED.loops(), 'state.jsonl').close()
    pipeline = start(state='state.jsonl')
    report = pipeline.settle()
    assert (report.status, report.pose, report.link) == ('waiting', None, None)
    report = feed(
        pipeline, [('odom', message(stamp(k), 'odom', 'base', planar(0.4))) for k in (55, 56)]
    ).settle()
    assert (report.status, report.link, report.values['accepted']) == ('unconnected', None, 5)


@pytest.mark.parametrize('drive', [SQUARE, STAMPED], ids=['edges', 'odom'])
def test_a_bag_that_is_played_again_after_a_resume_adds_only_what_is_new(start, drive):
    odometry = drive.edges if drive is SQUARE else drive.odom
    start(odometry(0, 45) + drive.loops(), 'state.jsonl').close()
    report = start(odometry() + drive.loops(), 'state.jsonl').settle()
    assert (told(report), report.values['repeated'] >= 6) == (drive.verdicts(), True)
    assert (report.status, report.values['poses'], report.warnings) == ('ok', 50, {})


def test_a_reset_and_a_looping_bag_keep_the_old_state_beside_the_new(start, tmp_path):
    pipeline = start(STAMPED.odom() + STAMPED.loops(), 'state.jsonl')
    assert 'state.jsonl.1' in pipeline.reset()
    assert 'state.jsonl.2' in feed(pipeline, STAMPED.odom() + STAMPED.odom(0, 2)).report().warnings['rewind']
    assert naming(pipeline, 'state.jsonl.1').load().startswith('loaded 50 poses and 6 candidates')
    pipeline.close()
    assert told(start(state='state.jsonl').settle()) == STAMPED.verdicts()


@pytest.mark.parametrize(
    ('old', 'new', 'cause'), [('"version": 3', '"version": 4', 'version 4'), ('"first":"7"', '7', 'line 9')]
)
def test_an_unreadable_state_file_is_left_alone_and_nothing_is_published(start, tmp_path, old, new, cause):
    start(SQUARE.edges(), 'state.jsonl').close()
    path = tmp_path / 'state.jsonl'
    path.write_text(text := path.read_text().replace(old, new))
    pipeline = start(SQUARE.edges() + SQUARE.loops() + SQUARE.edges(), 'state.jsonl')
    report = pipeline.settle()
    assert (report.status, report.decisions, report.pose, report.link) == ('bad_state_file', [], None, None)
    assert cause in report.storage_fault
    assert path.read_text() == text
    pipeline.reset()
    assert (tmp_path / 'state.jsonl.1').read_text() == text
    assert told(feed(pipeline, SQUARE.edges() + SQUARE.loops()).settle()) == SQUARE.verdicts()


def test_verdicts_wait_while_the_disk_is_full(start, tmp_path):
    pipeline = start(SQUARE.edges(), 'state.jsonl')
    pipeline.report()
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, ((tmp_path / 'state.jsonl').stat().st_size + 100, limits[1]))
    try:
        report = feed(pipeline, SQUARE.loops()).report()
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert report.decisions == []
    assert 'File too large' in report.storage_fault
    assert told(pipeline.report()) == SQUARE.verdicts()
    pipeline.close()
    assert told(start(state='state.jsonl').settle()) == SQUARE.verdicts()


@pytest.mark.parametrize('messages', [SQUARE.edges(), STAMPED.odom()], ids=['edges', 'odom'])
def test_a_loaded_graph_is_the_saved_one_and_gives_no_tf_until_odometry_comes(start, messages):
    saved = start(messages + (STAMPED if messages[0][0] == 'odom' else SQUARE).loops())
    before = saved.settle()
    assert saved.save().startswith('saved 50 poses and 6 candidates')
    loaded = start()
    loaded.load()
    after = loaded.settle()
    assert (told(after), after.status, after.pose, after.link) == (told(before), 'waiting', None, None)
    np.testing.assert_array_equal(loaded.acceptance.drawing().poses, saved.acceptance.drawing().poses)


def test_an_export_holds_the_accepted_edges_and_loads_with_unknown_lines_counted(start, tmp_path):
    pipeline = start(SQUARE.edges() + SQUARE.loops())
    pipeline.settle()
    naming(pipeline, 'map.tum').save()
    naming(pipeline, 'map.g2o').save()
    poses = pipeline.acceptance.drawing().poses
    np.testing.assert_allclose(np.loadtxt(tmp_path / 'map.tum')[:, 1:4], poses[:, :3, 3], atol=1e-6)
    assert len(rp.read_graph(tmp_path / 'map.g2o').edges) == 54
    key = rp.read_graph(tmp_path / 'map.g2o').keys[1]
    with open(tmp_path / 'map.g2o', 'a') as stream:
        stream.write(
            f'EDGE_SE2_XY {key} 100 1 1 1 0 1\nEQUIV 1 2\n' + f'EDGE_PRIOR_SE2_XY {key} 1 1 1 0 1\n' * 2
        )
    assert 'left out 2 priors, 1 landmark, 1 observation, 1 line of unknown type: 1 EQUIV' in pipeline.load()
    report = pipeline.settle()
    assert (list(told(report).values()), report.link) == ([True] * 5, None)
    np.testing.assert_allclose(pipeline.acceptance.drawing().poses, poses, atol=0.02)


@pytest.mark.parametrize(
    ('name', 'action', 'cause'),
    [
        ('../out.jsonl', 'save', 'not inside graph_folder'),
        ('link/out.jsonl', 'save', 'not inside graph_folder'),
        ('state.jsonl', 'save', 'belongs to state_file'),
        ('cut.graph', 'save', 'must end in .jsonl'),
        ('cut.graph', 'load', 'line 1'),
        ('array.jsonl', 'load', 'its first line is not'),
        ('missing.jsonl', 'load', 'No such file'),
    ],
)
def test_a_failed_save_or_load_names_the_cause_and_changes_nothing(start, tmp_path, name, action, cause):
    (tmp_path / 'array.jsonl').write_text('[]\n')
    (tmp_path / 'link').symlink_to(tmp_path.parent)
    (tmp_path / 'cut.graph').write_text('EDGE2 0 1 1\n')
    pipeline = start(SQUARE.edges() + SQUARE.loops(), 'state.jsonl')
    with pytest.raises(rp.InputError, match=cause):
        getattr(naming(pipeline, name), action)()
    assert told(pipeline.settle()) == SQUARE.verdicts()
    assert (tmp_path / 'cut.graph').read_text() == 'EDGE2 0 1 1\n'


def test_an_empty_graph_does_not_overwrite_a_saved_one(start):
    start(SQUARE.edges()).save()
    empty = start()
    with pytest.raises(rp.InputError, match='the graph is empty'):
        empty.save()
    assert empty.load().startswith('loaded 50 poses')
