import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from front_end_drives import Drive, map_graph, pose_graph, typestore
from recordings import storage_file
from rosbags.rosbag2 import Writer
from scipy.spatial import cKDTree
from town_drive import ROUND_TRIP, VOXEL, assert_near, moved, scan_at, write_round_trip

import robust_perception as rp
from benchmarks.nclt_loop import NcltLoop
from robust_perception.cli.main import main
from robust_perception.geometry.frame_tree import SECOND
from robust_perception.geometry.poses import inverse, pose_error, transform
from robust_perception.io.bags.reader import Bag
from robust_perception.io.bags.schemas import messages
from robust_perception.io.bags.writer import BagWriter
from robust_perception.io.graphs.loop_records import matrix_of
from robust_perception.io.messages.fields import pose_of
from robust_perception.simulation.drives import write_drive
from robust_perception.simulation.town import road_pose

TRUTH = inverse(ROUND_TRIP[0]) @ ROUND_TRIP


@pytest.fixture(scope='module')
def bag(tmp_path_factory):
    path = tmp_path_factory.mktemp('bags') / 'trip <b>&'
    write_round_trip(path)
    return path


@pytest.fixture(scope='module')
def mapped(bag, tmp_path_factory):
    """Replayed in a process that cannot import ROS."""
    folder = tmp_path_factory.mktemp('mapped')
    script = (
        'import sys; sys.modules["rclpy"] = None; from robust_perception.cli.main import main; exit(main())'
    )
    command = [sys.executable, '-c', script, 'replay', bag, '-o', folder, '--voxel', str(VOXEL), '--json']
    run = subprocess.run(command, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    assert '100%' in run.stderr
    return folder, json.loads(run.stdout)


@pytest.fixture
def replay(tmp_path, capsys):
    def replay(bag, *flags):
        status = main(['replay', str(bag), '-o', str(tmp_path / 'out'), '--json', *map(str, flags)])
        output = capsys.readouterr()
        return status, json.loads(output.out) if output.out else output.err

    return replay


def poses_in(path):
    return np.array([matrix_of(row[1:]) for row in np.loadtxt(path, ndmin=2)])


def test_the_trajectory_is_corrected_and_the_map_lies_under_it(mapped):
    folder, result = mapped
    assert (result['ok'], result['poses']) == (True, len(TRUTH))
    # The drive turns round and changes lanes within one step, as no robot can.
    assert result['warnings'] == ['at 2.250 s of the bag, the wheels are set aside: their pose has jumped']
    assert result['topics'] == {'points': '/points', 'odom': '/odom'}
    assert_near(poses_in(folder / 'trajectory.tum')[-1], TRUTH[-1], 0.15, 0.5)
    assert pose_error(poses_in(folder / 'odometry.tum')[-1], TRUTH[-1])[0] > 1
    seen = transform(inverse(ROUND_TRIP[0]) @ road_pose(3), scan_at(3))
    assert np.median(cKDTree(rp.read_cloud(folder / 'map.pcd')).query(seen)[0]) < VOXEL


def test_the_scans_correct_the_odometry_at_once_and_the_loops_later(mapped):
    online, odometry = (poses_in(mapped[0] / f'{name}.tum') for name in ('trajectory_online', 'odometry'))
    assert mapped[1]['online_poses'] == len(online) == len(TRUTH)
    assert pose_error(online[8], TRUTH[8])[0] < 0.1 < 1 < pose_error(odometry[8], TRUTH[8])[0]
    assert 0 < pose_error(online[8], poses_in(mapped[0] / 'trajectory.tum')[8])[0] < 0.1
    assert pose_error(online[-1], TRUTH[-1])[0] < pose_error(odometry[-1], TRUTH[-1])[0] / 3


def restamped(bag, path, stamp_of, rounds=(slice(None),)):
    """`stamp_of` takes a topic, a message's number on it, and its stamp."""
    with Bag(bag) as old, BagWriter(path) as new:
        for number, chosen in enumerate(rounds):
            for topic in old.topics:
                for index, recorded in list(enumerate(old.messages([topic])))[chosen]:
                    message = old.decode(recorded)
                    if topic != '/tf_static':
                        stamp = stamp_of(topic, index, recorded.time)
                        message.header.stamp.sec, message.header.stamp.nanosec = divmod(stamp, SECOND)
                    new.write(topic, recorded.time + 100 * number * SECOND, message)
    return path


@pytest.mark.parametrize(
    'stamp_of',
    [lambda _, index, stamp: stamp + SECOND * (100 - 2 * (index > 11)), lambda *_: 0],
    ids=['the clock steps back', 'never stamped'],
)
def test_with_odometry_bad_stamps_leave_the_path_and_the_map_as_they_were(
    bag, mapped, replay, tmp_path, stamp_of
):
    status, result = replay(restamped(bag, tmp_path / 'bad', stamp_of), '--voxel', VOXEL)
    assert (status, result['status']) == (0, 'ok')
    assert result['accepted'] >= mapped[1]['accepted'] - 2  # The scan at the step has the wheels' pose.
    rows, right = (np.loadtxt(each / 'trajectory.tum') for each in (tmp_path / 'out', mapped[0]))
    np.testing.assert_allclose(np.delete(rows - right, 12, 0)[:, 1:], 0, atol=0.1)
    stamps = [stamp_of('', index, each * SECOND) / SECOND or each for index, each in enumerate(right[:, 0])]
    np.testing.assert_allclose(rows[:, 0], stamps)


@pytest.mark.parametrize('rounds', [(5, 8, 3), (3, 8)])
def test_of_a_bag_that_starts_again_the_longest_run_is_kept(bag, replay, tmp_path, rounds):
    status, result = replay(
        restamped(bag, tmp_path / 'runs', lambda *each: each[2], [slice(n) for n in rounds])
    )
    assert (status, result['poses'], result['online_poses']) == (0, 8, 8)
    assert any(('longest run' if rounds[-1] < 8 else 'afresh') in each for each in result['warnings'])


def test_odometry_on_another_clock_gives_way_to_the_scans_or_is_allowed_for(bag, replay, tmp_path):
    other = restamped(
        bag, tmp_path / 'other', lambda topic, _, stamp: stamp + 500 * SECOND * (topic == '/odom'), [slice(4)]
    )
    status, result = replay(other)
    assert (status, result['poses'], result['topics']) == (0, 4, {'points': '/points'})
    assert 'places no scan' in result['warnings'][0]
    status, result = replay(other, '--odom', '/odom')
    assert (status, result['status']) == (0, 'partial')
    assert any("clock is 500.0 s behind the odometry's" in each for each in result['warnings'])


def test_the_graph_the_bag_and_the_report_tell_the_same(mapped):
    folder, result = mapped
    assert np.count_nonzero(~rp.read_graph(folder / 'graph.g2o').odometry) == result['accepted'] > 3
    with Bag(folder / 'bag') as output:
        counts = {name: topic.count for name, topic in output.topics.items()}
    assert counts['/loop_closure/accepted'] == result['accepted']
    assert counts['/loop_candidates'] == result['accepted'] + result['rejected']
    assert {'/tf', '/loop_closure/path', '/loop_closure/pose', '/place_matching/map'} < counts.keys()
    page = (folder / 'report.html').read_text()
    assert f'{result["accepted"]} loops accepted' in page
    assert 'trip &lt;b&gt;&amp;' in page
    assert 'trip <b>' not in page
    # The scans come every quarter of a second, and the last one closes a loop.
    assert f'<td>{result["duration"]:.2f} s<td>' in page


def test_its_settings_repeat_the_run(bag, mapped, replay, tmp_path):
    assert replay(bag, '--params-file', mapped[0] / 'settings.yaml')[0] == 0
    assert (tmp_path / 'out/trajectory.tum').read_text() == (mapped[0] / 'trajectory.tum').read_text()


def test_without_odometry_the_scans_are_registered(bag, replay, tmp_path):
    status, result = replay(bag, '--odom', 'none', '--duration', 1.1, '-p', 'base_frame:=base_link')
    assert (status, result['poses']) == (0, 5)
    assert_near(poses_in(tmp_path / 'out/trajectory.tum')[-1], TRUTH[4], 0.15, 0.5)


def test_it_localises_in_the_map_that_it_made(bag, mapped, replay, tmp_path):
    settings = 'reference:=map', f'map_file:={mapped[0]}/map.pcd', 'base_frame:=base_link', f'voxel:={VOXEL}'
    status, result = replay(bag, '--start', 0.5, '--duration', 0.3, *(w for s in settings for w in ('-p', s)))
    assert (status, result['reason']) == (0, '2 of 2 scans localised')
    assert_near(poses_in(tmp_path / 'out/trajectory.tum')[-1], TRUTH[3], 0.5, 1)


def test_a_truncated_bag_gives_what_it_holds_and_says_so(bag, replay, tmp_path):
    shutil.copytree(bag, tmp_path / 'cut')
    path = storage_file(tmp_path / 'cut')
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 3])
    status, result = replay(tmp_path / 'cut')
    assert status == 0
    assert len(TRUTH) // 5 <= result['scans'] <= len(TRUTH) // 3 + 1
    assert any('cut short' in each for each in result['warnings'])


def test_a_failed_replay_leaves_no_result_of_an_earlier_one(bag, mapped, replay, tmp_path):
    shutil.copytree(mapped[0], tmp_path / 'out')
    status, result = replay(bag, '--odom', 'none', '--duration', 0)
    assert (status, result['status']) == (1, 'too_few')
    assert not {'trajectory.tum', 'map.pcd', 'graph.g2o'} & {
        each.name for each in (tmp_path / 'out').iterdir()
    }


@pytest.mark.parametrize(
    ('flags', 'cause'),
    [
        ('--points /odom', '--points /odom is a nav_msgs/msg/Odometry. Choose from:\n  /points'),
        ('--odom /wheel', '--odom /wheel is not in the bag'),
        ('--start 1000', 'past the end of the bag'),
        ('-p voxle:=1', "did you mean 'voxel'"),
        ('-p reference:=map', 'set map_file'),
    ],
)
def test_bad_usage_names_its_cause(bag, replay, flags, cause):
    status, message = replay(bag, *flags.split())
    assert status == 2
    assert cause in message


def test_it_never_writes_over_its_input(mapped, capsys):
    assert main(['replay', str(mapped[0] / 'bag'), '-o', str(mapped[0])]) == 2
    assert 'would replace the input' in capsys.readouterr().err


def test_several_clouds_are_listed_as_choices(replay, tmp_path):
    with BagWriter(tmp_path / 'two') as writer:
        for topic in ('front/points', 'rear/points', 'place_matching/map'):
            writer.write(topic, SECOND, messages.cloud(SECOND, 'lidar', np.zeros((1, 3))))
    status, message = replay(tmp_path / 'two')
    assert status == 2
    assert [line.split()[0] for line in message.splitlines()[1:]] == ['/front/points', '/rear/points']


@pytest.mark.parametrize('build', [pose_graph, map_graph])
def test_the_graph_of_another_front_end_is_cleaned(replay, tmp_path, build):
    drive, store = Drive(), typestore()
    message = build(drive.links())
    with Writer(tmp_path / 'graphs', version=9) as writer:
        connection = writer.add_connection('/graph', message.__msgtype__, typestore=store)
        writer.write(connection, SECOND, store.serialize_cdr(message, message.__msgtype__))
    status, result = replay(tmp_path / 'graphs')
    assert (status, result['poses']) == (0, drive.count)
    assert (result['accepted'], result['rejected']) == (len(drive.loops()) - 1, 1)


@pytest.mark.parametrize(
    ('name', 'flags', 'outcome'),
    [
        ('lidar_ros2_message.cdr', '', 'only one scan'),
        ('rgbd_organized_ros1.bag', '', 'only one scan'),
        ('luminar_ros1.bag', '', '5 poses'),
        ('ouster_ros1.mcap', '', '2 poses'),
        ('sick_lidar_radar_ros1.bag', '--points /cloud --duration 0.5', '19 poses'),
        ('sick_lidar_radar_ros1.bag', '--points /cloud_radar_track', 'usable points, and 15 are needed'),
    ],
)
def test_real_bags_replay_or_say_why_not(data, replay, name, flags, outcome):
    status, result = replay(data / 'bags' / name, *flags.split())
    assert outcome in result['reason']
    assert status == (0 if outcome.endswith('poses') else 1)


def test_the_real_nclt_loop_is_closed(data, replay, tmp_path):
    loop = NcltLoop(data, every=15)
    before = loop.errors(loop.write(tmp_path / 'nclt', seed=7))
    assert replay(tmp_path / 'nclt')[0] == 0
    after = loop.errors(poses_in(tmp_path / 'out/trajectory.tum'))
    assert after.ends < 0.3 < before.ends
    assert after.path < before.path / 2
    with Bag(Path(tmp_path, 'out/bag')) as output:
        for edge in map(output.decode, output.messages(['/loop_closure/accepted'])):
            claim = pose_of(edge.pose.pose.position, edge.pose.pose.orientation)
            assert not loop.is_false(edge.header.frame_id, edge.child_frame_id, claim)


def test_the_first_pose_after_a_gap_in_the_odometry_is_kept(tmp_path):
    stamps = [SECOND * tenths // 10 for tenths in (10, 11, 12, 42, 43)]
    poses = np.array([moved(0, distance) for distance in range(5)])
    write_drive(tmp_path / 'bag', stamps, map(scan_at, range(5)), poses)
    assert main(['replay', str(tmp_path / 'bag'), '-o', str(tmp_path / 'out')]) == 0
    assert np.allclose(np.loadtxt(tmp_path / 'out/trajectory.tum')[:, 0], np.divide(stamps, SECOND))


def test_the_threads_change_no_pose(bag, mapped, replay, tmp_path, monkeypatch):
    monkeypatch.setattr('robust_perception.kernels.threads._cap', 0)  # Or the flag would outlast the test.
    replay(bag, '--voxel', VOXEL, '--threads', 1)
    assert mapped[1]['accepted'] > 0
    for name in ('trajectory.tum', 'trajectory_online.tum', 'map.pcd', 'map.pgm'):
        assert (tmp_path / 'out' / name).read_bytes() == (mapped[0] / name).read_bytes(), name
