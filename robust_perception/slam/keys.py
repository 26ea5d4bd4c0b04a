"""The keys that name poses. On `odom`, a pose's key is its time inside the system, and its stamp outside."""

import re

from robust_perception.errors import InputError
from robust_perception.io.graphs.loop_records import Edge
from robust_perception.slam.timeline import ClockSteps, Timeline, stamp_at

Identity = tuple[bool, str, str, bytes]
_MOST_DIGITS = 19
_STORED = re.compile(r'(run-[0-9a-f]{12})/')


def stamp_in(key: str) -> int | None:
    """The nanoseconds that a key can stand for."""
    return int(key) if key.isascii() and key.isdigit() and len(key) <= _MOST_DIGITS else None


def stored_key(digest: bytes, time: str) -> str:
    """In a map database, a key also names its run."""
    return f'run-{digest[:6].hex()}/{time}'


def run_of(key: object) -> str:
    """Empty unless the key is a stored one."""
    return found[1] if isinstance(key, str) and (found := _STORED.match(key)) else ''


def stored_time(key: str) -> int | None:
    return stamp_in(key.rpartition('/')[2]) if run_of(key) else None


def identity_of(edge: Edge) -> Identity:
    return edge.odometry, edge.first, edge.second, edge.pose.tobytes()


def with_stamps(edge: Edge, steps: ClockSteps) -> Edge:
    def stamped(key: str) -> str:
        return key if (time := stamp_in(key)) is None else str(stamp_at(time, steps))

    return edge._replace(first=stamped(edge.first), second=stamped(edge.second)) if steps else edge


def with_times(edge: Edge, steps: ClockSteps, timeline: Timeline) -> Edge:
    """From the keys of a timeline with these steps to those of another."""

    def timed(key: str) -> str:
        if (given := stamp_in(key)) is None:
            return key
        if (time := timeline.translate(given, steps)) is None:
            raise InputError(f'the clock has stepped back, so two poses have the stamp {key}')
        return key if time == given else str(time)

    return edge._replace(first=timed(edge.first), second=timed(edge.second))
