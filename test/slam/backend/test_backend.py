"""Verdicts, poses and TF from odometry edges."""

from dataclasses import replace

import numpy as np
import pytest
from loop_drives import COVARIANCE, LAP, TRUE_LOOPS, Square, distance, feed, message, planar, stamp, told

import robust_perception as rp
from robust_perception.estimate import Refusal
from robust_perception.geometry.poses import inverse
from robust_perception.graph.settings import METHOD_NAMES
from robust_perception.simulation.graphs import street_drive
from robust_perception.slam.backend.backend import Backend
from robust_perception.slam.backend.settings import BackendSettings

SQUARE = Square()


def pipeline_with(messages=(), **settings):
    return feed(Backend(BackendSettings(**settings)), messages)


def test_a_square_keeps_its_five_true_loops_and_rejects_the_diagonal():
    report = pipeline_with(SQUARE.edges() + SQUARE.loops()).settle()
    assert (report.status, told(report)) == ('ok', SQUARE.verdicts())
    assert report.pose.stamp == stamp(49)
    assert distance(report.pose.pose, SQUARE.truth[-1]) < distance(SQUARE.reckoned[-1], SQUARE.truth[-1])
    assert report.link[:2] == ('map', 'odom')
    np.testing.assert_allclose(report.link.pose @ SQUARE.reckoned[-1], report.pose.pose, atol=1e-9)
    assert np.linalg.eigvalsh(report.pose.covariance()[np.ix_([0, 1, 5], [0, 1, 5])]).min() > 0


def test_a_candidate_gets_its_first_verdict_without_a_solve_and_only_once():
    pipeline = pipeline_with(SQUARE.edges() + SQUARE.loops())
    first = pipeline.report()
    assert (told(first), first.values['revisions'], first.values['settled']) == (SQUARE.verdicts(), 0, False)
    last = pipeline.settle()
    assert (last.decisions, last.values['settled']) == ([], True)


def test_a_false_loop_that_came_first_is_revoked_by_the_true_ones():
    drive = Square(60)
    near_miss = inverse(drive.reckoned[1]) @ drive.reckoned[41] @ planar(0.0, 0.8)
    pipeline = pipeline_with([*drive.edges(0, 42), drive.loop(1, 41, near_miss)])
    before = pipeline.settle()
    assert told(before) == {('1', '41'): True}
    after = feed(pipeline, drive.edges(41) + [drive.loop(each, each + LAP) for each in range(2, 20)]).settle()
    assert [pair for pair, accepted in told(after).items() if not accepted] == [('1', '41')]
    assert after.values['revised_verdicts'] == 1
    np.testing.assert_allclose(after.link.pose @ drive.reckoned[-1], after.pose.pose, atol=1e-9)


@pytest.mark.parametrize('flat', [True, False], ids=['2D', '3D'])
def test_streaming_with_late_solves_ends_with_the_batch_result(flat):
    graph = street_drive(np.random.default_rng(2), 250, planar=flat, in_runs=True).graph
    pipeline, verdicts, running = pipeline_with(), {}, None
    for row, (ends, motion) in enumerate(zip(graph.edges, graph.measurements, strict=True)):
        topic = 'odometry_edges' if graph.odometry[row] else 'loop_candidates'
        verdicts |= told(feed(pipeline, [(topic, message(stamp(row), *ends, motion))]).report())
        if running and row % 15 == 0:
            running = pipeline.finish(running, running.solve(), row / 50)
        running = running or pipeline.next_revision(row / 50)
    if running:
        pipeline.finish(running, running.solve(), row / 50)
    verdicts |= told(pipeline.settle())
    batch, loops = rp.optimize_graph(graph), ~graph.odometry
    assert [verdicts[str(i), str(j)] for i, j in graph.edges[loops]] == batch.inliers[loops].tolist()
    np.testing.assert_allclose(pipeline.acceptance.drawing().poses, batch.model, atol=0.02)


@pytest.mark.parametrize(
    'covariance',
    [
        np.zeros((6, 6)),
        np.diag([np.inf] * 6),
        np.full((6, 6), np.nan),
        -COVARIANCE,
        COVARIANCE + 1 - np.eye(6),
    ],
    ids=['zeros', 'infinite', 'nan', 'negative', 'indefinite'],
)
def test_unusable_covariances_are_repaired_and_counted(covariance):
    drive = Square(covariance=covariance)
    report = pipeline_with(drive.edges() + drive.loops()).settle()
    assert (told(report), report.values['repaired_covariances']) == (drive.verdicts(), 55)


def test_a_loop_waits_for_its_pose_and_repeats_and_self_loops_are_counted():
    pipeline = pipeline_with(SQUARE.loops() + SQUARE.edges(0, 20))
    assert (pipeline.settle().decisions, pipeline.report().values['held']) == ([], 6)
    report = feed(pipeline, [*SQUARE.edges(18), *SQUARE.loops(), SQUARE.loop(3, 3)]).settle()
    assert (len(report.decisions), told(report)) == (6, SQUARE.verdicts())
    assert [report.values[name] for name in ('held', 'repeated', 'self_loops')] == [0, 7, 1]


def test_the_candidates_that_waited_longest_are_dropped_beyond_max_held():
    pipeline = pipeline_with(SQUARE.loops(), max_held=4)
    assert "'2' to '42' was dropped" in pipeline.report().warnings['held']
    report = feed(pipeline, SQUARE.edges()).settle()
    assert (list(told(report)), report.values['dropped_held']) == (
        [('5', '25'), ('4', '44'), ('6', '46'), ('8', '48')],
        2,
    )


def test_keys_of_64_bits_stay_exact():
    drive = Square(key=lambda place: 2**64 - 50 + place)
    report = pipeline_with(drive.edges() + drive.loops()).settle()
    assert (told(report), report.values['poses']) == (drive.verdicts(), 50)


def test_after_a_gap_there_is_no_pose_until_the_missing_edges_come():
    pipeline = pipeline_with(SQUARE.edges(0, 20))
    before = pipeline.settle()
    report = feed(pipeline, SQUARE.edges(22)).settle()
    assert (report.status, report.pose, report.values['poses_off_map']) == ('unconnected', None, 28)
    np.testing.assert_allclose(report.link.pose, before.link.pose, atol=1e-9)
    assert len(pipeline.acceptance.drawing().poses) == 20
    report = feed(pipeline, SQUARE.edges(19, 23)).settle()
    assert (report.status, report.pose.stamp) == ('ok', stamp(49))
    np.testing.assert_allclose(report.pose.pose, SQUARE.reckoned[-1], atol=1e-6)


def test_odom_beside_the_edges_adds_no_pose_and_shows_where_its_frame_begins():
    drive = Square(origin=planar(30, -4, 2.0))
    pipeline = pipeline_with(drive.odom(0, 5) + drive.edges() + drive.loops())
    report = feed(pipeline, drive.odom(5)).settle()
    assert (told(report), report.values['poses']) == (drive.verdicts(), 50)
    np.testing.assert_allclose(report.link.pose @ drive.reckoned[-1], report.pose.pose, atol=1e-9)


def test_tf_is_withheld_while_odom_does_not_cover_the_edges():
    report = pipeline_with(SQUARE.edges(0, 10) + SQUARE.odom(30)).settle()
    assert (report.status, report.link) == ('ok', None)
    assert 'TF is withheld until odom' in report.warnings['tf']


def test_tf_is_withheld_if_both_frames_have_one_name():
    report = pipeline_with(SQUARE.edges(), map_frame='/odom').settle()
    assert report.link is None
    assert "from 'odom' to 'odom'" in report.warnings['tf']


def test_a_looping_bag_of_edges_starts_afresh():
    pipeline = pipeline_with(SQUARE.edges() + SQUARE.loops())
    pipeline.settle()
    report = feed(pipeline, SQUARE.edges(0, 3)).settle()
    assert (report.values['poses'], report.values['loops'], report.pose.stamp) == (3, 0, stamp(2))
    assert 'went back from 59.000 to 11.000 s' in report.warnings['rewind']
    assert told(feed(pipeline, SQUARE.edges(2) + SQUARE.loops()).settle()) == SQUARE.verdicts()


def test_edges_that_a_robot_of_a_team_repeats_are_no_looping_bag():
    edges = Square(key=lambda place: f'ann/{stamp(place)}').edges()
    report = pipeline_with(edges + edges[:3]).settle()
    assert (report.values['poses'], 'rewind' in report.warnings) == (50, False)


def test_a_front_end_that_restarts_its_keys_does_not_bend_the_old_graph():
    again = [('odometry_edges', message(stamp(100 + each), each, each + 1, planar(0.5))) for each in range(2)]
    report = pipeline_with(SQUARE.edges() + again).settle()
    assert 'started again from its first key' in report.warnings['rewind']
    np.testing.assert_allclose(report.pose.pose, planar(1.0), atol=1e-9)


@pytest.mark.parametrize('topic', ['odometry_edges', 'loop_candidates'])
@pytest.mark.parametrize(
    ('spoil', 'cause'),
    [
        (lambda each: setattr(each.pose.pose.position, 'x', np.nan), 'not finite'),
        (lambda each: setattr(each.pose.pose.position, 'y', 1e300), 'not finite and below'),
        (lambda each: setattr(each.pose.pose.orientation, 'w', 0.0), 'not of unit length'),
        (lambda each: setattr(each, 'child_frame_id', ''), 'must hold the keys'),
    ],
)
def test_a_malformed_edge_is_named_and_skipped(topic, spoil, cause):
    spoil(bad := message(stamp(3), 3, 43, np.eye(4)))
    report = pipeline_with([*SQUARE.edges(), (topic, bad), *SQUARE.loops()]).settle()
    assert (told(report), report.values['invalid']) == (SQUARE.verdicts(), 1)
    assert cause in report.warnings['invalid']


def test_an_absurd_candidate_is_rejected_however_sure_it_claims_to_be():
    absurd = ('loop_candidates', message(stamp(3), 3, 43, planar(9e7, 1, 3), 1e-20 * np.eye(6)))
    report = pipeline_with([*SQUARE.edges(), absurd, *SQUARE.loops()]).settle()
    assert told(report) == SQUARE.verdicts() | {('3', '43'): False}


def test_a_solve_is_discarded_if_the_graph_or_the_settings_changed_meanwhile():
    pipeline = pipeline_with(SQUARE.edges() + SQUARE.loops())
    stale = pipeline.next_revision(0.0)
    pipeline.configure(replace(pipeline.settings, noise_bound=5.0))
    assert pipeline.next_revision(0.0) is None
    pipeline.finish(stale, stale.solve(), 0.0)
    assert pipeline.report().values['revisions'] == 0
    stale = pipeline.next_revision(0.0)
    assert (stale.settings.noise_bound, stale.start) == (5.0, None)
    pipeline.reset()
    pipeline.finish(stale, stale.solve(), 0.0)
    report = pipeline.settle()
    assert (report.status, report.decisions, report.link, report.values['poses']) == ('waiting', [], None, 0)


def test_a_failed_solve_withholds_the_pose_and_keeps_the_last_good_tf():
    pipeline = pipeline_with(SQUARE.edges() + SQUARE.loops()[:-1])
    good = pipeline.settle()
    revision = feed(pipeline, SQUARE.loops()[-1:]).next_revision(100.0)
    pipeline.finish(revision, Refusal('internal_error', 'it failed'), 100.0)
    report = pipeline.report()
    assert (report.status, report.pose) == ('internal_error', None)
    np.testing.assert_array_equal(report.link.pose, good.link.pose)
    assert feed(pipeline, [SQUARE.loop(*np.add(TRUE_LOOPS[0], 1))]).settle().status == 'ok'


def test_two_parts_are_joined_by_loops_that_agree_but_not_by_one():
    pipeline = pipeline_with([*SQUARE.edges(0, 20), *SQUARE.edges(30), SQUARE.loops()[0]])
    report = pipeline.settle()
    assert (report.status, told(report)) == ('unconnected', {('0', '40'): False})
    report = feed(pipeline, SQUARE.loops()[1:5]).settle()
    assert (report.status, list(told(report).values())) == ('ok', [True] * 5)
    assert distance(report.pose.pose, SQUARE.truth[-1]) < 0.3
    assert 'publish odom as well' in report.warnings['tf']
    report = feed(pipeline, SQUARE.odom(45)).report()
    np.testing.assert_allclose(report.link.pose @ SQUARE.reckoned[-1], report.pose.pose, atol=1e-9)


@pytest.mark.parametrize('method', METHOD_NAMES)
def test_a_change_of_method_judges_the_whole_graph_as_batch_does(method):
    pipeline = pipeline_with(SQUARE.edges() + SQUARE.loops(), method='gnc_tls', noise_bound=2.0)
    verdicts = told(pipeline.settle())
    assert 0 < sum(verdicts.values()) < len(TRUE_LOOPS)
    pipeline.configure(replace(pipeline.settings, method=method, noise_bound=4.0 * (method == 'gnc_tls')))
    assert verdicts | told(pipeline.settle()) == SQUARE.verdicts()


@pytest.mark.parametrize(('method', 'solved_by'), [('auto', 'surest_first'), ('gnc_mint', 'gnc_mint')])
def test_the_diagnostics_name_the_algorithm_that_solved(method, solved_by):
    pipeline = pipeline_with(SQUARE.edges() + SQUARE.loops(), method=method)
    assert pipeline.settle().values['solved_by'] == solved_by


def test_a_bound_that_lets_the_diagonal_in_changes_no_verdict_and_no_tf():
    pipeline = pipeline_with(SQUARE.edges() + SQUARE.loops())
    good = pipeline.settle()
    pipeline.configure(replace(pipeline.settings, method='gnc_tls', noise_bound=1e4))
    report = pipeline.settle()
    assert (report.status, report.pose, report.decisions) == ('ambiguous', None, [])
    np.testing.assert_array_equal(report.link.pose, good.link.pose)


def test_a_bound_far_below_the_noise_gives_no_pose_and_points_at_the_bound():
    pipeline = pipeline_with(SQUARE.edges() + SQUARE.loops(), noise_bound=1e-6)
    report = pipeline.settle()
    assert (report.status, report.pose) == ('no_consensus', None)
    assert 'noise_bound' in report.reason
    pipeline.configure(replace(pipeline.settings, noise_bound=0.0))
    assert told(report) | told(pipeline.settle()) == SQUARE.verdicts()


def test_odometry_that_slipped_is_rejected_and_counted_when_it_is_not_trusted():
    drive = Square(60)
    edges = drive.edges()
    edges[44] = 'odometry_edges', message(stamp(45), 44, 45, planar(6.0, 2.0, 1.0))
    loops = [drive.loop(each, each + LAP) for each in range(20)]
    report = pipeline_with(edges + loops, trust_odometry=False).settle()
    assert (report.values['rejected_odometry'], report.values['accepted']) == (1, 20)
    assert distance(report.pose.pose, drive.truth[-1]) < 0.5
