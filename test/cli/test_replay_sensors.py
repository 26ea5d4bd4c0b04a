"""`replay` on sensors as they are mounted and driven, and on a drive that it can only partly follow."""

import json
import struct

import numpy as np
import pytest
from rosbags.rosbag2 import Writer
from rosbags.typesys import Stores, get_types_from_msg, get_typestore
from town_drive import MOUNT, scan_from

from benchmarks.real_graphs import aligned_error
from benchmarks.sweeps import swept_scan
from robust_perception import InputError
from robust_perception.cli.main import main
from robust_perception.geometry.frame_tree import SECOND
from robust_perception.geometry.poses import make_pose, turn_by
from robust_perception.io.bags.schemas import messages
from robust_perception.io.bags.writer import BagWriter
from robust_perception.io.messages.livox import decode_livox, read_livox
from robust_perception.simulation.town import road_pose, town

START, PERIOD, COUNT = 1000 * SECOND, SECOND // 10, 12
LIVOX = 'livox_ros_driver2/msg/CustomMsg'


@pytest.fixture
def replay(tmp_path, capsys):
    def replay(*flags):
        status = main(['replay', str(tmp_path / 'bag'), '-o', str(tmp_path / 'out'), '--json', *flags])
        return status, json.loads(capsys.readouterr().out)

    return replay


def truth(stamp):
    return road_pose(5 * (stamp - START) / SECOND)


def path_error(folder):
    rows = np.loadtxt(folder / 'out/trajectory.tum')
    return aligned_error(rows[:, 1:4], np.array([truth(each * SECOND)[:3, 3] for each in rows[:, 0]]))


def write_clouds(folder, clouds):
    with BagWriter(folder / 'bag') as bag:
        bag.write('tf_static', START, messages.transform(START, 'front', 'rear', MOUNT), latched=True)
        for number, (topic, frame, stamp, points) in enumerate(clouds):
            bag.write(topic, max(START + number, stamp), messages.cloud(stamp, frame, points))


def half(points, sign):
    return points[sign * points[:, 0] > np.abs(points[:, 1]) / 2]


@pytest.mark.parametrize(
    ('topic', 'frame', 'lag', 'flags'),
    [('a', 'front', 0.003, ()), ('a', 'rear', 0.04, ()), ('b', 'rear', 0.06, ('--points', '/a,/b'))],
    ids=['one frame', 'one topic', 'two topics'],
)
def test_two_lidars_that_share_no_view_are_one_sensor(replay, tmp_path, topic, frame, lag, flags):
    clouds, mount = [], MOUNT if frame == 'rear' else np.eye(4)
    for stamp in START + PERIOD * np.arange(COUNT):
        later = stamp + round(lag * SECOND)
        clouds.append(('a', 'front', stamp, half(scan_from(truth(stamp)), 1)))
        clouds.append((topic, frame, later, half(scan_from(truth(later) @ mount), -1)))
    write_clouds(tmp_path, clouds)
    status, result = replay(*flags)
    assert (status, result['status'], result['poses'], result['placed_share']) == (0, 'ok', COUNT, 1)
    assert path_error(tmp_path) < 0.03


def test_lidars_that_tf_does_not_link_are_not_merged_in_silence(replay, tmp_path):
    stamps = START + PERIOD * np.arange(4)
    write_clouds(
        tmp_path, [('a', frame, each, scan_from(truth(each))) for each in stamps for frame in ('front', 'x')]
    )
    status, result = replay()
    assert status == 1
    assert "TF does not connect 'front' and 'x'" in result['reason']


def test_a_dome_lidar_upside_down_near_the_ground_needs_no_voxel(replay, tmp_path):
    random, hung = np.random.default_rng(0), make_pose(turn_by(np.array([np.pi, 0, 0])), [0, 0, -1.3])
    scene, stamps = town(random), START + PERIOD * np.arange(COUNT)
    scans = (scene.scan(truth(each) @ hung, random, elevations=(-7, 52), columns=600) for each in stamps)
    write_clouds(tmp_path, [('a', 'front', *each) for each in zip(stamps, scans, strict=True)])
    assert replay()[1]['poses'] == COUNT
    assert path_error(tmp_path) < 0.05


@pytest.mark.parametrize(('blank', 'word'), [(1, 'ok'), (3, 'partial')])
def test_a_trajectory_that_lacks_over_a_twentieth_of_the_scans_is_partial(replay, tmp_path, blank, word):
    stamps = START + PERIOD * np.arange(25)
    scans = [scan_from(truth(each))[:: 10_000 if 5 <= k < 5 + blank else 3] for k, each in enumerate(stamps)]
    write_clouds(tmp_path, [('a', 'front', *each) for each in zip(stamps, scans, strict=True)])
    status, result = replay()
    assert (status, result['ok'], result['status'], result['placed_share']) == (0, True, word, 1 - blank / 25)
    assert (
        ('only 88 % of the scans' in result['reason']) == ('usable points' in result['reason']) == (blank > 1)
    )


def livox_message(store, stamp, points, seconds, frame='livox'):
    time = store.types['builtin_interfaces/msg/Time'](*divmod(int(stamp), SECOND))
    point = store.types['livox_ros_driver2/msg/CustomPoint']
    rows = [
        point(round(late * SECOND), *each, 0, 0, 0)
        for each, late in zip(points.tolist(), seconds.tolist(), strict=True)
    ]
    header = store.types['std_msgs/msg/Header'](time, frame)
    return store.types[LIVOX](header, int(stamp), len(rows), 0, np.zeros(3, 'u1'), rows)


@pytest.fixture
def store():
    store = get_typestore(Stores.ROS2_HUMBLE)
    point = 'uint32 offset_time,float32 x,float32 y,float32 z,uint8 reflectivity,uint8 tag,uint8 line'
    whole = 'std_msgs/Header header,uint64 timebase,uint32 point_num,uint8 lidar_id,uint8[3] rsvd,'
    whole += 'CustomPoint[] points'
    for name, fields in (('livox_ros_driver2/msg/CustomPoint', point), (LIVOX, whole)):
        store.register(get_types_from_msg(fields.replace(',', '\n'), name))
    return store


def test_a_bag_of_livox_messages_is_deskewed_and_followed(replay, tmp_path, store):
    random = np.random.default_rng(0)
    scene = town(random)
    with Writer(tmp_path / 'bag', version=8) as writer:
        topic = writer.add_connection('/livox/lidar', LIVOX, typestore=store)
        for stamp in (START + PERIOD * np.arange(6)).tolist():
            points, phases = swept_scan(scene, truth(stamp), truth(stamp + PERIOD), random, 400)
            writer.write(
                topic, stamp, store.serialize_cdr(livox_message(store, stamp, points, phases / 10), LIVOX)
            )
    assert replay()[1]['poses'] == 6
    assert path_error(tmp_path) < 0.02


@pytest.mark.parametrize('little_endian', [True, False])
@pytest.mark.parametrize('frame', ['a', 'livox', 'livox_frame'])
def test_livox_bytes_are_read_as_rosbags_reads_them(store, frame, little_endian):
    points, seconds = np.random.default_rng(0).normal(size=(7, 3)).astype('f4'), np.arange(7) / 100
    message = livox_message(store, START, points, seconds, frame)
    data = bytes(store.serialize_cdr(message, LIVOX, little_endian=little_endian))
    assert read_livox(data).header.frame_id == frame
    for each in (message, read_livox(data)):
        np.testing.assert_allclose(
            np.column_stack(decode_livox(each, START)), np.column_stack([points, seconds])
        )
    for spoiled in (data[:-30], data[:9], data[:12] + struct.pack('<I', 2**31 - 1) + data[16:]):
        with pytest.raises(InputError, match='malformed CustomMsg'):
            read_livox(spoiled)
