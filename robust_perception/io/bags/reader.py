"""Streams the messages of a ROS 1 or ROS 2 recording, and what is left of a damaged one."""

import heapq
from collections import Counter
from collections.abc import Collection, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from robust_perception.errors import InputError
from robust_perception.io.bags import schemas
from robust_perception.io.bags.compression import ZSTD_MAGIC, Corrupt, inflated, stated_zstd_size
from robust_perception.io.bags.folders import METADATA, list_files
from robust_perception.io.bags.formats import open_storage
from robust_perception.io.bags.scratch import NoRoom, Scratch
from robust_perception.io.bags.storage import Channel, Storage
from robust_perception.io.files import FilePath, naming_failures

_MOST_SENTENCES = 20


class Topic(NamedTuple):
    name: str  # With a leading slash.
    type: str  # As ROS 2 names it.
    count: int  # type: ignore[assignment]
    latched: bool


class Recorded(NamedTuple):
    topic: Topic
    time: int  # Of recording, in nanoseconds.
    data: bytes
    schema: schemas.Schema


class Bag:
    """`start` and `end` are the times of the first and last message. `damage` grows while it is read."""

    def __init__(self, path: FilePath) -> None:
        self.path = Path(path)
        self.damage: list[str] = []
        self._scratch = Scratch()
        self._files: dict[Path, Storage] = {}
        try:
            with naming_failures('read', path):
                self._open()
        except BaseException:
            self._scratch.close()
            raise
        filled = [each for each in self._files.values() if each.start <= each.end]
        self.start = min((each.start for each in filled), default=0)
        self.end = max((each.end for each in filled), default=0)
        self.topics = self._list_topics()

    def __enter__(self) -> 'Bag':
        return self

    def __exit__(self, *_: object) -> None:
        self._scratch.close()

    def messages(self, topics: Collection[str], since: int = 0) -> Iterator[Recorded]:
        """In time order, from the time `since` on. A topic that the bag lacks gives nothing."""
        wanted = {name: self.topics[name] for name in map(absolute_name, topics) if name in self.topics}
        # Each file waits at its start with no message yet, and so is not opened before its turn.
        due: list[tuple[int, int, Recorded | None, Iterator[Recorded]]] = sorted(
            (storage.start, rank, None, self._read(path, wanted, max(since, 0)))
            for rank, (path, storage) in enumerate(self._files.items())
        )
        while due:
            _, rank, recorded, rest = heapq.heappop(due)
            if recorded:
                yield recorded
            if following := next(rest, None):
                heapq.heappush(due, (following.time, rank, following, rest))

    def decode(self, recorded: Recorded) -> Any:
        """A rosbags message with the field names of ROS 2. Its arrays may be read-only."""
        return schemas.decode(recorded.schema, recorded.data)

    def _open(self) -> None:
        listing = list_files(self.path)
        for sentence in listing.damage:
            self._say(sentence)
        failures = []
        for path in listing.files:
            note = partial(self._note, path)
            try:
                if not path.is_file():
                    raise InputError('it is a pipe or a device, not a regular file')
                self._files[path] = open_storage(self._scratch.readable(path, note), note)
            except NoRoom:
                raise
            except (InputError, OSError) as error:
                cause = getattr(error, 'strerror', None) or error
                failures.append(f'{cause}' if path == self.path else f'{path.name}: {cause}')
                note(f'is skipped: {cause}')
        if not self._files:
            raise InputError(
                ' '.join([*self.damage[:-1], failures[0]]) if len(failures) == 1 else failures[0]
            )
        held = sum(each.counts.total() for each in self._files.values())
        if held < listing.messages:
            self._say(f'The bag holds {held} of the {listing.messages} messages that {METADATA} lists.')

    def _list_topics(self) -> dict[str, Topic]:
        counts: Counter[tuple[str, str]] = Counter()
        latched = set()
        for storage in self._files.values():
            if lost := sum(count for n, count in storage.counts.items() if n not in storage.channels):
                storage.note(f'has {lost} messages whose topic is lost; they are skipped')
            for number, channel in storage.channels.items():
                counts[_key(channel)] += storage.counts[number]
                if channel.latched or _key(channel)[0].endswith('/tf_static'):
                    latched.add(_key(channel))
        topics: dict[str, Topic] = {}
        for (name, kind), count in counts.most_common():
            if name not in topics:
                topics[name] = Topic(name, kind, count, (name, kind) in latched)
            elif count:
                self._say(f'{name} is a {topics[name].type}, so its {count} messages of {kind} are skipped.')
        return dict(sorted(topics.items()))

    def _read(self, path: Path, wanted: dict[str, Topic], since: int) -> Iterator[Recorded]:
        storage, keys = self._files[path], {topic[:2]: topic for topic in wanted.values()}
        channels = {
            number: (keys[_key(channel)], channel.schema)
            for number, channel in storage.channels.items()
            if _key(channel) in keys and storage.counts[number]
        }
        if not channels or storage.end < since:
            return
        found: Counter[int] = Counter()
        try:
            for stored in storage.messages(self._scratch.readable(path, storage.note), channels, since):
                if stored.time < since:
                    continue
                found[stored.channel] += 1
                topic, schema = channels[stored.channel]
                # A serialized message never begins like this, so no metadata is needed to tell.
                packed = schema.encoding == 'cdr' and stored.data.startswith(ZSTD_MAGIC)
                if (data := _unpacked(stored.data) if packed else stored.data) is None:
                    storage.note(f'has messages on {topic.name} that do not unpack; they are skipped')
                else:
                    yield Recorded(topic, stored.time, data, schema)
        except OSError as error:
            storage.note(f'cannot be read to its end: {error.strerror or error}')
        for number, (topic, _) in channels.items():
            if since <= storage.start and (lost := storage.counts[number] - found[number]) > 0:
                storage.note(f'has lost {lost} of its {storage.counts[number]} messages on {topic.name}')

    def _note(self, path: Path, rest: str) -> None:
        self._say(f'{path.name} {rest}.')

    def _say(self, sentence: str) -> None:
        if sentence in self.damage or len(self.damage) > _MOST_SENTENCES:
            return
        self.damage.append(sentence if len(self.damage) < _MOST_SENTENCES else 'There is more damage.')


def absolute_name(name: str) -> str:
    return '/' + name.lstrip('/')


def _key(channel: Channel) -> tuple[str, str]:
    return absolute_name(channel.topic), channel.schema.type


def _unpacked(data: bytes) -> bytes | None:
    try:
        content, whole = inflated('zstd', [data], stated_zstd_size(data))
    except Corrupt:
        return None
    return content if whole else None
