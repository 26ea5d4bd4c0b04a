"""The keys that name poses. On `odom`, a pose's key is its time inside the system, and its stamp outside."""

from robust_perception.errors import InputError
from robust_perception.io.graphs.loop_records import Edge
from robust_perception.slam.timeline import ClockSteps, Timeline, stamp_at

Identity = tuple[bool, str, str, bytes]
_MOST_DIGITS = 19


def stamp_in(key: str) -> int | None:
    """The nanoseconds that a key can stand for."""
    return int(key) if key.isascii() and key.isdigit() and len(key) <= _MOST_DIGITS else None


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
