"""Sound bags of every kind."""

import os
import sqlite3
import tempfile
import tracemalloc
from contextlib import closing

import numpy as np
import pytest
import recordings
from recordings import EPOCH, STEP, WRITERS, cdr, contents, drive, points_at, storage_file, write_mcap
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

from robust_perception.errors import InputError
from robust_perception.io.bags import blocks, schemas
from robust_perception.io.bags.reader import Bag, Topic
from robust_perception.io.bags.schemas import messages
from robust_perception.io.messages.fields import stamp_of
from robust_perception.io.messages.point_cloud2 import decode_points

DRIVE = drive(12)
CLOUD = 'sensor_msgs/msg/PointCloud2'


def times(found):
    return [(each.topic.name, each.time) for each in found]


@pytest.mark.parametrize('kind', WRITERS)
def test_every_format_gives_the_same_recording_and_is_left_untouched(kind, tmp_path, monkeypatch):
    (tmp_path / 'a b?#%41').mkdir()
    path = WRITERS[kind](tmp_path / kind, DRIVE).rename(tmp_path / 'a b?#%41' / kind)
    before = {each: each.stat().st_mtime_ns for each in path.parent.rglob('*')}
    monkeypatch.setattr(tempfile, 'tempdir', str(tmp_path))
    with Bag(path) as bag:
        assert list(bag.topics.values()) == [
            Topic('/odom', 'nav_msgs/msg/Odometry', 12, False),
            Topic('/points', CLOUD, 12, False),
            Topic('/tf_static', 'tf2_msgs/msg/TFMessage', 1, True),
        ]
        assert (bag.start, bag.end) == (EPOCH, DRIVE[-1][1])
        abandoned = bag.messages(['/points'])
        assert bag.decode(next(bag.messages(['tf_static']))).transforms[0].child_frame_id == 'lidar'
        next(abandoned)
        assert times(bag.messages(bag.topics)) == [row[:2] for row in DRIVE]
        assert times(bag.messages(bag.topics, since=DRIVE[15][1])) == [row[:2] for row in DRIVE[15:]]
        for step, recorded in enumerate(abandoned, 2):
            assert stamp_of(bag.decode(recorded)) == EPOCH + step * STEP
            assert np.array_equal(decode_points(bag.decode(recorded)), points_at(step))
        assert schemas.as_cdr(recorded.schema, recorded.data) == cdr(DRIVE[-1][2])
        assert not list(bag.messages(['/absent']))
        assert bag.damage == []
    assert before == {each: each.stat().st_mtime_ns for each in path.parent.rglob('*')}
    assert os.listdir(tmp_path) == ['a b?#%41']


@pytest.mark.parametrize('kind', ['sqlite', 'mcap', 'sqlite_by_file', 'sqlite_by_message'])
def test_a_folder_opens_by_its_metadata_or_its_file_or_with_no_metadata(kind, tmp_path):
    folder = WRITERS[kind](tmp_path / kind, DRIVE)
    expected = [(topic, time, cdr(message)) for topic, time, message in DRIVE]
    assert contents(folder / 'metadata.yaml') == contents(storage_file(folder)) == (expected, [])
    (folder / 'metadata.yaml').unlink()
    assert contents(folder) == (expected, ['metadata.yaml is missing, as when a recording is interrupted.'])


def test_the_parts_of_a_split_ros1_recording_are_one_bag(tmp_path):
    recordings.write_ros1(tmp_path / 'run_2024-05-01-10-00-00_9.bag', DRIVE[:10])
    recordings.write_ros1(tmp_path / 'run_2024-05-01-10-01-00_10.bag', DRIVE[10:], latched=['/odom'])
    with Bag(tmp_path) as bag:
        assert times(bag.messages(bag.topics)) == [row[:2] for row in DRIVE]
        assert (bag.topics['/odom'].latched, bag.topics['/points'].latched, bag.damage) == (True, False, [])
    recordings.write_ros1(tmp_path / 'other.bag', DRIVE)
    with pytest.raises(InputError, match=r'several recordings, so name one: other\.bag, run_'):
        Bag(tmp_path)


@pytest.mark.parametrize('kind', ['lz4.bag', 'unchunked.mcap', 'zstd.mcap', 'sqlite', 'sqlite_split'])
def test_messages_written_in_any_order_come_in_time_order(kind, tmp_path, monkeypatch):
    monkeypatch.setattr(blocks, '_HELD_BYTES', 10_000)
    monkeypatch.setattr(blocks, '_BLOCK_BYTES', 5_000)
    rows = drive(30)
    path = WRITERS[kind](tmp_path / kind, [rows[n] for n in np.random.default_rng(0).permutation(len(rows))])
    found, damage = contents(path)
    assert ([row[:2] for row in found], damage) == ([row[:2] for row in rows], [])


@pytest.mark.parametrize('kind', ['plain.bag', 'zstd.mcap', 'sqlite'])
def test_messages_of_the_same_time_come_as_they_were_written(kind, tmp_path):
    rows = [(topic, EPOCH + n // 6, message) for n, (topic, _, message) in enumerate(DRIVE)]
    found, _ = contents(WRITERS[kind](tmp_path / kind, rows))
    assert [row[:2] for row in found] == [row[:2] for row in rows]


@pytest.mark.parametrize('kind', ['lz4.bag', 'unchunked.mcap', 'sqlite', 'mcap_by_file', 'overlapping'])
def test_memory_does_not_grow_with_length(kind, tmp_path, monkeypatch):
    monkeypatch.setattr(blocks, '_HELD_BYTES', 500_000)
    cloud, peaks = messages.cloud(0, 'lidar', points_at(0, 10_000)), []
    for length in (30, 120):
        rows = [('/points', 0 if kind == 'overlapping' and n % 2 else n, cloud) for n in range(length)]
        path = tmp_path / f'{length}{kind}'
        write_mcap(path, rows, '', each_chunk=2) if kind == 'overlapping' else WRITERS[kind](path, rows)
        tracemalloc.start()
        with Bag(path) as bag:
            assert sum(1 for _ in bag.messages(bag.topics)) == length
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < peaks[0] + 500_000  # The longer bag has 11 MB more.


def custom_bag(folder, name, definition, **fields):
    types = get_typestore(Stores.ROS2_HUMBLE)
    types.register(get_types_from_msg(definition, name))
    return recordings.write_rosbag2(folder, [('/custom', 1, types.types[name](**fields))], types=types)


def as_humble(folder):
    with closing(sqlite3.connect(storage_file(folder))) as database:
        database.executescript('DROP TABLE message_definitions; UPDATE schema SET schema_version = 3')
    return folder


def first_message(path, topic):
    with Bag(path) as bag:
        return bag.decode(next(bag.messages([topic])))


def test_embedded_definitions_win_and_known_types_need_none(tmp_path):
    folder = custom_bag(tmp_path / 'a', 'rtabmap_msgs/msg/Link', 'int32 other', other=7)
    assert first_message(folder, '/custom').other == 7
    transform = DRIVE[0][2].transforms[0].transform
    definition = 'int32 a\nint32 b\nint32 c\ngeometry_msgs/Transform d\nfloat64[36] e'
    folder = custom_bag(
        tmp_path / 'b', 'rtabmap_msgs/msg/Link', definition, a=1, b=2, c=3, d=transform, e=np.ones(36)
    )
    assert first_message(as_humble(folder), '/custom').to_id == 2
    assert (
        first_message(as_humble(WRITERS['sqlite'](tmp_path / 'c', DRIVE)), '/odom').child_frame_id == 'base'
    )
    with pytest.raises(InputError, match='my_msgs/msg/Own is unknown: the bag does not define it'):
        first_message(as_humble(custom_bag(tmp_path / 'd', 'my_msgs/msg/Own', 'int32 a', a=1)), '/custom')


def test_a_definition_that_the_recorder_did_not_find_is_no_damage(tmp_path):
    folder = WRITERS['sqlite'](tmp_path / 'a', DRIVE)
    whole = contents(folder)
    with closing(sqlite3.connect(storage_file(folder))) as database, database:
        database.execute(
            "UPDATE message_definitions SET encoding = 'unknown', encoded_message_definition = ''"
        )
    assert contents(folder) == whole


def test_definitions_may_be_idl_and_ros1_fields_get_their_ros2_names():
    idl = '=' * 80 + '\nIDL: a/msg/B\nmodule a {\n module msg {\n struct B { int32 count; };\n };\n};\n'
    assert schemas.decode(schemas.Schema('a/msg/B', 'cdr', idl), b'\0\1\0\0\7\0\0\0').count == 7
    assert schemas.decode(schemas.Schema('a/msg/B', 'ros1', 'uint8[2] K'), b'\1\2').k.tolist() == [1, 2]


@pytest.mark.parametrize(
    ('encoding', 'definition', 'cause'),
    [
        ('ros1', 'geometry_msgs/Point[] points', 'malformed a/msg/B of 4 bytes'),
        ('ros1', 'string[999999999] names', 'names is an array of 999999999'),
        ('ros1', 'a/B itself', 'cannot be used'),
        ('ros1', '!', 'cannot be parsed'),
        ('json', '{}', "encoded as 'json'"),
    ],
)
def test_a_message_that_cannot_be_decoded_is_an_input_error(encoding, definition, cause):
    for convert in (schemas.decode, schemas.as_cdr):
        with pytest.raises(InputError, match=cause):
            convert(schemas.Schema('a/msg/B', encoding, definition), b'\xff' * 4)


def test_a_topic_with_two_types_keeps_the_commoner_and_says_so(tmp_path):
    rows = [*DRIVE[:10], ('/points', EPOCH, DRIVE[1][2])]
    recordings.write_ros1(tmp_path / 'a_0.bag', rows[:-1])
    recordings.write_ros1(tmp_path / 'a_1.bag', rows[-1:])
    found, damage = contents(tmp_path)
    assert len(found) == 10
    assert damage == [f'/points is a {CLOUD}, so its 1 messages of nav_msgs/msg/Odometry are skipped.']


@pytest.mark.parametrize(
    ('content', 'cause'),
    [
        (b'', 'the file is empty'),
        (b'x y z\n1 2 3\n', 'it is not a ROS 1 bag'),
        (b'#ROS', 'cut short after 4 bytes'),
        (b'#ROSBAG V1.2\n', 'rosbag fix'),
        (b'version https://git-lfs.github.com/spec/v1\n', 'git lfs pull'),
        (cdr(DRIVE[1][2]), 'as one message it is a malformed sensor_msgs/msg/PointCloud2'),
        (cdr(DRIVE[2][2])[:-50], 'as one message it is a malformed'),
    ],
    ids=range(7),
)
def test_what_is_no_bag_is_refused_with_the_cause(content, cause, tmp_path):
    (tmp_path / 'x.bag').write_bytes(content)
    with pytest.raises(InputError, match=f'cannot read .*x.bag: .*{cause}'):
        Bag(tmp_path / 'x.bag')


def test_a_wrong_path_is_refused_with_the_cause(tmp_path):
    WRITERS['sqlite'](tmp_path / 'inner', DRIVE)
    os.mkfifo(tmp_path / 'pipe')
    (tmp_path / 'params.yaml').write_text('voxel: 1')
    causes = {'': 'the bags inside it are inner', 'absent': 'No such file', 'pipe': 'a pipe'}
    for name, cause in (causes | {'params.yaml': 'not the metadata of a bag'}).items():
        with pytest.raises(InputError, match=cause):
            Bag(tmp_path / name)


@pytest.mark.parametrize(
    ('name', 'topic', 'count'),
    [
        ('lidar_ros2_message.cdr', '/points', 1),
        ('luminar_ros1.bag', '/luminar_pointcloud', 5),
        ('ouster_ros1.mcap', '/os1_cloud_node/points', 2),
        ('rgbd_organized_ros1.bag', '/camera/depth_registered/points', 1),
        ('sick_lidar_radar_ros1.bag', '/cloud', 89),
    ],
)
def test_real_recordings_give_their_clouds(name, topic, count, data):
    with Bag(data / 'bags' / name) as bag:
        clouds = [decode_points(bag.decode(each)) for each in bag.messages([topic])]
        assert (bag.topics[topic][1:3], len(clouds), bag.damage) == ((CLOUD, count), count, [])
        assert all(np.isfinite(points).any() for points in clouds)
