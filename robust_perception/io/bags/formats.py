"""Tells a file's format by its first bytes."""

from collections.abc import Collection, Iterator
from pathlib import Path

from robust_perception.errors import InputError
from robust_perception.io.bags import mcap, ros1, sqlite
from robust_perception.io.bags.schemas import Schema, decode
from robust_perception.io.bags.storage import Channel, Note, Storage, Stored
from robust_perception.io.files import read_start
from robust_perception.io.messages.fields import stamp_of

_CDR_STARTS = b'\0\0', b'\0\x01'
_LARGEST_CLOUD = 1 << 30
_CLOUD = Schema('sensor_msgs/msg/PointCloud2', 'cdr')


def open_storage(path: Path, note: Note) -> Storage:
    start, size = read_start(path, 4200), path.stat().st_size
    if start.startswith(ros1.MAGIC):
        if b'encryptor=' in start and b'encryptor=rosbag/NoEncryptor' not in start:
            raise InputError('it is encrypted: run `rosbag decrypt` on it')
        return ros1.Ros1File(path, note)
    if start.startswith(mcap.MAGIC):
        return mcap.McapFile(path, note)
    if start.startswith(sqlite.MAGIC):
        return sqlite.open_database(path, note)
    if any(magic.startswith(start) for magic in (ros1.MAGIC, mcap.MAGIC, sqlite.MAGIC)):
        raise InputError(f'it is cut short after {size} bytes')
    if start.startswith((b'#ROSBAG V', b'#ROSRECORD V')):
        raise InputError('it is a ROS 1 bag of another version than 2.0: run `rosbag fix` on it')
    if start.startswith(_CDR_STARTS) and any(start) and size <= _LARGEST_CLOUD:
        return _LoneCloud(path, note)
    raise InputError('it is not a ROS 1 bag, an MCAP file, a rosbag2 database or a serialized PointCloud2')


class _LoneCloud(Storage):
    """One serialized PointCloud2, as a recording of `/points` at its stamp."""

    def __init__(self, path: Path, note: Note) -> None:
        super().__init__(note)
        try:
            self.start = self.end = max(stamp_of(decode(_CLOUD, path.read_bytes())), 0)
        except InputError as error:
            raise InputError(f'it is not a bag, and as one message it is a {error}') from None
        self.channels[0], self.counts[0] = Channel('/points', _CLOUD, latched=False), 1

    def messages(self, path: Path, channels: Collection[int], since: int) -> Iterator[Stored]:
        yield Stored(self.start, 0, path.read_bytes())
