"""One short drive, recorded in each format. rosbags writes the files, except for MCAP's rarer forms."""

import struct
import zlib
from functools import cache
from itertools import groupby

import lz4.frame
import numpy as np
import yaml
from rosbags import rosbag1, rosbag2
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

from robust_perception.io.bags.compression import zstd
from robust_perception.io.bags.reader import Bag
from robust_perception.io.bags.schemas import messages, standard_types

EPOCH, STEP = 1_700_000_000 * 10**9, 10**7
CHUNK_BYTES = 20_000


def points_at(step, count=200):
    return np.random.default_rng(step).integers(-50, 50, (count, 3)) / 4


def drive(steps=30, count=200):
    """Rows of topic, time and message, in time order."""
    rows = [('/tf_static', EPOCH, messages.transform(EPOCH, 'base', 'lidar', np.eye(4)))]
    for step in range(1, steps + 1):
        time = EPOCH + step * STEP
        rows.append(('/odom', time, messages.odometry(time, 'odom', 'base', np.eye(4), step * np.eye(6))))
        rows.append(('/points', time + 1, messages.cloud(time, 'lidar', points_at(step, count))))
    return rows


def contents(path):
    """Rows of topic, time and bytes, and the damage."""
    with Bag(path) as bag:
        return [(each.topic.name, each.time, each.data) for each in bag.messages(bag.topics)], bag.damage


def cdr(message):
    return bytes(standard_types().serialize_cdr(message, message.__msgtype__))


@cache
def noetic_types():
    types = get_typestore(Stores.ROS1_NOETIC)
    types.register(get_types_from_msg('geometry_msgs/TransformStamped[] transforms', 'tf/msg/tfMessage'))
    return types


def write_ros1(path, rows, compression=None, latched=()):
    """Names lack their slash, and transforms have the type of the old tf package."""
    writer = rosbag1.Writer(path)
    writer.chunk_threshold = CHUNK_BYTES
    if compression:
        writer.set_compression(writer.CompressionFormat[compression.upper()])
    with writer:
        connections = {}
        for topic, time, message in rows:
            kind = message.__msgtype__
            if topic not in connections:
                name = kind.replace('tf2_msgs/msg/TFMessage', 'tf/msg/tfMessage')
                connections[topic] = writer.add_connection(
                    topic[1:], name, typestore=noetic_types(), latching=int(topic in latched)
                )
            if type(message) is noetic_types().types.get(kind):
                data = noetic_types().serialize_ros1(message, kind)
            else:
                data = standard_types().cdr_to_ros1(cdr(message), kind)
            writer.write(connections[topic], time, data)
    return path


def write_rosbag2(folder, rows, storage='sqlite3', compression='none', version=9, types=None):
    types = types or standard_types()
    writer = rosbag2.Writer(folder, version=version, storage_plugin=rosbag2.StoragePlugin[storage.upper()])
    writer.set_compression(rosbag2.CompressionMode[compression.upper()], rosbag2.CompressionFormat.ZSTD)
    with writer:
        connections = {}
        for topic, time, message in rows:
            if topic not in connections:
                connections[topic] = writer.add_connection(topic, message.__msgtype__, typestore=types)
            writer.write(connections[topic], time, types.serialize_cdr(message, message.__msgtype__))
    return folder


def write_split(folder, rows, storage='sqlite3', compression='none', parts=3):
    """Each file takes a run of the rows. The metadata has the few keys of Dashing's."""
    folder.mkdir()
    names = []
    for part, run in groupby(enumerate(rows), lambda each: each[0] * parts // len(rows)):
        single = write_rosbag2(folder / f'drive_{part}', [row for _, row in run], storage, compression)
        (single / 'metadata.yaml').unlink()
        (file,) = single.iterdir()
        names.append(f'{folder.name}/{file.rename(folder / file.name).name}')
        single.rmdir()
    listing = {'version': 1, 'relative_file_paths': names, 'message_count': len(rows)}
    (folder / 'metadata.yaml').write_text(yaml.safe_dump({'rosbag2_bagfile_information': listing}))
    return folder


def write_mcap(path, rows, compression=None, summary=True, each_chunk=10):
    """With checksums. `compression` is None for no chunks, or '', 'lz4' or 'zstd'."""

    def sized(data):
        return struct.pack('<I', len(data)) + data

    def record(kind, body):
        return struct.pack('<BQ', kind, len(body)) + body

    magic, numbers, definitions, index = b'\x89MCAP0\r\n', {}, b'', b''
    data = magic + record(1, sized(b'ros2') + sized(b''))
    runs = [rows[at : at + each_chunk] for at in range(0, len(rows), each_chunk)]
    for run in runs:
        records = b''
        for topic, time, message in run:
            if topic not in numbers:
                number, kind = numbers.setdefault(topic, len(numbers) + 1), message.__msgtype__
                text = standard_types().generate_msgdef(kind, ros_version=2)[0]
                schema = b''.join(sized(each.encode()) for each in (kind, 'ros2msg', text))
                channel = sized(topic.encode()) + sized(b'cdr') + sized(b'')
                new = record(3, struct.pack('<H', number) + schema)
                new += record(4, struct.pack('<HH', number, number) + channel)
                records, definitions = records + new, definitions + new
            records += record(5, struct.pack('<HIQQ', numbers[topic], 0, time, time) + cdr(message))
        if compression is not None:
            packed = {'': bytes, 'lz4': lz4.frame.compress, 'zstd': zstd.compress}[compression](records)
            times, name = (
                (min(row[1] for row in run), max(row[1] for row in run)),
                sized(compression.encode()),
            )
            head = struct.pack('<QQQI', *times, len(records), zlib.crc32(records)) + name
            sizes = struct.pack('<QQ', len(packed), len(records))
            records = record(6, head + sizes[:8] + packed)
            place = struct.pack('<QQQQ', *times, len(data), len(records))
            index += record(8, place + sized(b'') + bytes(8) + name + sizes)
        data += records
    data += record(0x0F, bytes(4))
    counts = b''.join(
        struct.pack('<HQ', n, sum(row[0] == name for row in rows)) for name, n in numbers.items()
    )
    totals = struct.pack('<QHIIII16x', len(rows), len(numbers), len(numbers), 0, 0, len(runs) * bool(index))
    tail = definitions + record(11, totals + sized(counts)) + index if summary else b''
    tail += struct.pack('<BQQQ', 2, 20, len(data) if summary else 0, 0)
    path.write_bytes(data + tail + struct.pack('<I', zlib.crc32(tail)) + magic)
    return path


WRITERS = {
    'plain.bag': write_ros1,
    'bz2.bag': lambda path, rows: write_ros1(path, rows, 'bz2'),
    'lz4.bag': lambda path, rows: write_ros1(path, rows, 'lz4'),
    'unchunked.mcap': write_mcap,
    'plain.mcap': lambda path, rows: write_mcap(path, rows, ''),
    'lz4.mcap': lambda path, rows: write_mcap(path, rows, 'lz4'),
    'zstd.mcap': lambda path, rows: write_mcap(path, rows, 'zstd'),
    'unindexed.mcap': lambda path, rows: write_mcap(path, rows, 'zstd', summary=False),
    'sqlite': write_rosbag2,
    'sqlite_by_file': lambda path, rows: write_rosbag2(path, rows, compression='file', version=8),
    'sqlite_by_message': lambda path, rows: write_rosbag2(path, rows, compression='message'),
    'mcap': lambda path, rows: write_rosbag2(path, rows, 'mcap'),
    'mcap_by_chunk': lambda path, rows: write_rosbag2(path, rows, 'mcap', 'storage'),
    'mcap_by_file': lambda path, rows: write_rosbag2(path, rows, 'mcap', 'file'),
    'sqlite_split': write_split,
    'mcap_split_by_file': lambda path, rows: write_split(path, rows, 'mcap', 'file'),
}


def storage_file(path):
    """The last file with messages."""
    return max(each for each in path.iterdir() if each.suffix != '.yaml') if path.is_dir() else path
