"""What to play of a bag, and its messages ready to publish."""

import math
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import chain, takewhile

from robust_perception.errors import InputError
from robust_perception.geometry.frame_tree import SECOND
from robust_perception.io.bags.reader import Bag, Recorded, Topic, absolute_name
from robust_perception.nodes.player.installed_types import serialised
from robust_perception.nodes.player.publishers import CLOCK
from robust_perception.nodes.player.read_ahead import Outgoing


@dataclass(frozen=True)
class Playback:
    """The flags of `robust-perception play`. `wait_for` gives each topic's nodes: a number, or names."""

    rate: float = 1.0
    loop: bool = False
    start: float = 0.0
    topics: Sequence[str] = ()
    remap: Mapping[str, str] = field(default_factory=dict)
    namespace: str = ''
    wait_for: Mapping[str, int | Sequence[str]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not 0 < self.rate < math.inf:
            raise InputError(f'rate must be a positive number, not {self.rate}')
        if not 0 <= self.start < math.inf:
            raise InputError(f'start must be 0 or more seconds, not {self.start}')

    def chosen(self, bag: Bag) -> list[Topic]:
        names = [absolute_name(name) for name in self.topics]
        for name in [*names, *map(absolute_name, self.remap)]:
            if name not in bag.topics and name != CLOCK:
                raise InputError(f'the bag has no topic {name}; it has {", ".join(bag.topics) or "none"}')
        return [bag.topics[name] for name in dict.fromkeys(names or bag.topics) if name != CLOCK]

    def beginning(self, bag: Bag) -> int:
        seconds = (bag.end - bag.start) / SECOND
        if self.start > seconds:
            raise InputError(f'cannot start at {self.start:g} s: the bag lasts {seconds:g} s')
        return min(bag.start + round(self.start * SECOND), bag.end)


def outgoing(
    bag: Bag, topics: Collection[str], since: int, warn: Callable[[str], None]
) -> Iterator[Outgoing]:
    faulty = set()
    for each in chain(_latched_before(bag, topics, since), bag.messages(topics, since)):
        try:
            yield Outgoing(max(each.time, since), each.topic.name, serialised(each.schema, each.data))
        except InputError as error:
            if each.topic not in faulty:
                warn(f'messages on {each.topic.name} are skipped: {error}')
            faulty.add(each.topic)


def _latched_before(bag: Bag, topics: Collection[str], since: int) -> Iterator[Recorded]:
    """A late start still needs every static transform, and the last message of other latched topics."""
    if since <= bag.start:
        return
    latest = {}
    latched = [name for name in topics if bag.topics[name].latched]
    for each in takewhile(lambda each: each.time < since, bag.messages(latched)):
        if each.topic.type == 'tf2_msgs/msg/TFMessage':
            yield each
        else:
            latest[each.topic] = each
    yield from latest.values()
