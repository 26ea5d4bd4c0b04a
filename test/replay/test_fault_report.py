"""Replays of a drive with lost scans, whose sensor's clock is not the recorder's."""

import json
from functools import cache

import numpy as np
import pytest
from town_drive import VOXEL, scan_from

from robust_perception.cli import replay as command
from robust_perception.cli.main import main
from robust_perception.errors import InputError
from robust_perception.geometry.frame_tree import SECOND
from robust_perception.geometry.poses import inverse, make_pose, pose_values, yaw_rotation
from robust_perception.io.bags.reader import Bag
from robust_perception.io.bags.schemas import messages
from robust_perception.io.bags.writer import BagWriter
from robust_perception.io.clouds.writer import write_cloud
from robust_perception.report.page import write_report
from robust_perception.simulation.town import lane_pose

POSES = np.array([lane_pose(0.5 * index) for index in range(9)])
TRUTH = inverse(POSES[0]) @ POSES
STAMPS = 50 + np.arange(9) / 4
BLIND = 3, 4


@cache
def scan(index, town=0):
    return scan_from(POSES[index], town)[::2]


def write_bag(path, blind=BLIND, elsewhere=(), wheels=False, stamps=STAMPS):
    with BagWriter(path) as writer:
        for index in range(len(POSES)):
            stamp, time = round(stamps[index] * SECOND), 1_700_000_000 * SECOND + index * SECOND // 4
            if wheels:
                still = np.zeros(6), np.eye(6)
                odometry = messages.odometry(stamp, 'odom', 'lidar', TRUTH[index], 1e-4 * np.eye(6), still)
                writer.write('odom', time, odometry)
            points = np.ones((3, 3)) if index in blind else scan(index, int(index in elsewhere))
            writer.write('points', time, messages.cloud(stamp, 'lidar', points))
    return path


def write_truth(path, stamps=STAMPS, poses=TRUTH):
    elsewhere = make_pose(yaw_rotation(2.0), np.array([4e5, 5e6, 30]))
    np.savetxt(path, np.column_stack([stamps, pose_values(elsewhere @ poses)]))
    return path


@pytest.fixture(scope='module')
def bag(tmp_path_factory):
    return write_bag(tmp_path_factory.mktemp('bags') / 'blind')


@pytest.fixture
def replay(tmp_path, capsys, monkeypatch):
    """Gives the JSON and the report's contents, or the message of a refusal."""

    def replay(bag, *flags):
        reports = []
        monkeypatch.setattr(
            command, 'write_report', lambda *each: (write_report(*each), reports.append(each[1]))
        )
        main(['replay', str(bag), '-o', str(tmp_path / 'out'), '--json', *map(str, flags)])
        output = capsys.readouterr()
        return (json.loads(output.out), *reports) if reports else output.err

    return replay


def lanes_of(report):
    return {lane.name: lane.seconds.tolist() for lane in report.timeline.lanes}


def test_lost_scans_are_shown_when_and_where_they_were_lost(bag, replay, tmp_path):
    result, report = replay(bag, '--start', 0.25)
    assert (result['ok'], result['status'], result['reference']) == (True, 'partial', None)
    assert result['warnings'][0].startswith('too_few at 0.750 s of the bag')
    assert lanes_of(report)['too_few'] == [0.75, 1.0]
    [lost] = report.lost
    assert lost[:4] == (0.75, 1.0, 2, 'too_few')
    np.testing.assert_allclose(lost.ends, (inverse(TRUTH[1]) @ TRUTH)[[2, 5], :3, 3], atol=0.1)
    overlap, speed = (curve.values[-1] for curve in report.timeline.curves)
    assert 50 < overlap <= 100
    assert speed == pytest.approx(2, abs=0.3)
    page = (tmp_path / 'out/report.html').read_text()
    assert '<b>Partial:</b>' in page
    assert f'0.0 m (chosen: {result["map_voxel"]:.3g} m)' in page


def test_scans_of_a_part_that_is_not_linked_count_as_lost(replay, tmp_path):
    bag = write_bag(tmp_path / 'bag', blind=(), elsewhere=(6, 7, 8))
    _, report = replay(bag, '--start', 0.5, '-p', 'restart_after:=1')
    assert lanes_of(report)['not linked to the map'] == [1.75, 2.0]
    assert report.lost[0][:4] == (1.5, 2.0, 3, 'restarted, not linked to the map')
    np.testing.assert_allclose(
        report.lost[0].ends, [(inverse(TRUTH[2]) @ TRUTH[5])[:3, 3], [np.nan] * 3], atol=0.1
    )


def test_wheels_carry_lost_scans_also_after_the_clock_has_stepped_back(replay, tmp_path):
    stamps = STAMPS - 20 * (np.arange(9) > 2)
    bag = write_bag(tmp_path / 'bag', blind=(6,), wheels=True, stamps=stamps)
    result, report = replay(bag, '--reference', write_truth(tmp_path / 'truth.tum', stamps))
    assert lanes_of(report)['too_few (placed by odom)'] == [1.5]
    np.testing.assert_allclose(report.lost[-1].ends, TRUTH[[5, 7], :3, 3], atol=0.1)
    assert any('went back by 19.750 s at 0.750 s of the bag' in each for each in result['warnings'])
    assert result['reference']['compared_share'] == 1
    np.testing.assert_allclose(report.timeline.curves[-1].seconds, np.arange(9) / 4)


def test_localising_has_the_timeline_the_voxel_and_the_error(bag, replay, tmp_path):
    write_cloud(tmp_path / 'site.pcd', scan(0))
    poses = TRUTH.copy()
    poses[5, 2, 3] += 1
    truth = write_truth(tmp_path / 'truth.tum', STAMPS[:-1], poses[:-1])
    result, report = replay(
        bag, '-p', 'reference:=map', '-p', f'map_file:={tmp_path}/site.pcd', '--reference', truth
    )
    assert (lanes_of(report)['searched'][0], lanes_of(report)['too_few']) == (0, [0.75, 1.0])
    np.testing.assert_allclose(report.lost[0].ends, TRUTH[[2, 5], :3, 3], atol=0.1)
    assert report.facts['voxel of the localiser'] == f'{result["odometry_voxel"][0]:.3g} m'
    error, curve = result['reference'], report.timeline.curves[-1]
    assert error['compared_share'] == 6 / 7
    # One of six positions is 1 m off, and the alignment spreads a sixth of that over all.
    assert [error[key] for key in ('rms', 'median', 'largest')] == pytest.approx([0.37, 0.17, 0.82], abs=0.06)
    assert curve.seconds[np.nanargmax(curve.values)] == 1.25
    assert f'{error["rms"]:.3f} m RMS' in result['reason']
    np.testing.assert_allclose(report.paths['reference'][:, 0], TRUTH[:-1, 0, 3], atol=0.15)


def test_a_scan_that_cannot_be_decoded_is_lost(bag, replay, monkeypatch):
    def failing(self, recorded, decode=Bag.decode):
        if recorded.time - self.start == SECOND // 2:
            raise InputError('it is damaged')
        return decode(self, recorded)

    monkeypatch.setattr(Bag, 'decode', failing)
    _, report = replay(bag, '--duration', 0.75)
    assert [each[:4] for each in report.lost] == [(0.5, 0.75, 2, 'unreadable, too_few')]


def test_a_reference_on_another_clock_gets_a_warning(bag, replay, tmp_path):
    truth = write_truth(tmp_path / 'truth.tum', STAMPS + 1000)
    result, _ = replay(bag, '--duration', 0.5, '--voxel', VOXEL, '--reference', truth)
    assert result['reference'] == {'rms': None, 'median': None, 'largest': None, 'compared_share': 0}
    assert 'from 1050.000 to 1052.000, and those in the bag from 50.000 to 50.500' in result['warnings'][0]


def test_a_bad_reference_is_refused_before_anything_is_written(bag, replay, tmp_path):
    (tmp_path / 'truth.tum').write_text('1 2 3\n')
    assert 'has 3 columns' in replay(bag, '--reference', tmp_path / 'truth.tum')
    assert not (tmp_path / 'out').exists()


@pytest.mark.parametrize('name', ['trajectory.tum', 'trajectory_online.tum'])
def test_a_reference_among_the_results_is_not_replaced(bag, replay, tmp_path, name):
    (tmp_path / 'out').mkdir()
    before = write_truth(truth := tmp_path / 'out' / name).read_bytes()
    assert 'would replace the input' in replay(bag, '--reference', truth)
    assert truth.read_bytes() == before
