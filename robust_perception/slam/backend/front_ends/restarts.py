"""Whether a front end's message goes on with the stored graph, or gives its keys to other poses."""

from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass

from robust_perception.errors import InputError
from robust_perception.geometry.frame_tree import SECOND
from robust_perception.io.messages.graph_messages import LOOP, MAP_TOPIC, ODOMETRY, Claim, End, GraphMessage
from robust_perception.slam.backend.front_ends.memory import FrontEndMemory, Run
from robust_perception.slam.backend.growing_graph import GrowingGraph
from robust_perception.slam.timeline import REWIND

_RESTARTED = 'has started again, with the same keys for other poses'


@dataclass
class OdometrySpan:
    """One robot's odometry in a message, beside what is stored of it."""

    claims: list[Claim]
    ends: set[End]
    highest: End
    begins: bool = True
    """It goes back to the lowest stored key."""
    reaches: bool = True
    """It goes on to the highest."""
    stale: bool = False
    """The message is older than what is known."""


def spans_of(message: GraphMessage, memory: FrontEndMemory, graph: GrowingGraph) -> dict[int, OdometrySpan]:
    """By robot."""
    by_robot, spans = defaultdict(list), {}
    for claim in message.claims:
        if claim.role != LOOP and claim.first != claim.second:
            by_robot[claim.first[0]].append(claim)
    for robot, claims in by_robot.items():
        ends = {each.first for each in claims} | {each.second for each in claims}
        span = spans[robot] = OdometrySpan(claims, ends, max(ends))
        if run := memory.runs.get(robot):
            span.begins, span.reaches = min(ends) <= run.lowest, span.highest >= run.highest
            span.stale = 0 < message.stamp < graph.stamp_of(message.key(run.highest)) - REWIND
    return spans


def restart(
    message: GraphMessage, span: OdometrySpan, run: Run, memory: FrontEndMemory, graph: GrowingGraph
) -> str:
    """Why this span begins another run, if it does."""
    confirmed, changed, new_pairs = _compared(message, span, run, memory)
    newest = graph.stamp_of(message.key(run.highest))
    for end in changed:
        then, now = graph.stamp_of(message.key(end)), message.node_stamp(end)
        if then and now and abs(now - then) > REWIND:
            return _RESTARTED
    for pair in new_pairs:
        apart = all(message.key(end) not in graph.places for end in pair)
        if apart and 0 < newest < message.node_stamp(pair[1]) - REWIND:
            return _RESTARTED
    if not span.begins:
        return ''
    if len(changed) > confirmed and (span.stale or not span.reaches):
        return _RESTARTED if message.stamp or message.topic == MAP_TOPIC else ''
    # RTAB-Map leaves out ids while it stands still, so a new run may link other pairs than the old one.
    if message.topic == MAP_TOPIC and new_pairs and not confirmed:
        return _RESTARTED
    if confirmed and not span.reaches and 0 < message.stamp < run.latest - REWIND:
        return f'went back from {run.latest / SECOND:.3f} to {message.stamp / SECOND:.3f} s'
    return ''


def _compared(
    message: GraphMessage, span: OdometrySpan, run: Run, memory: FrontEndMemory
) -> tuple[int, list[End], list[tuple[End, End]]]:
    """How many edges are stored, where those with another measurement lead, and new pairs of old keys."""
    confirmed, changed, new_pairs = 0, [], []
    for claim in span.claims:
        if claim in memory.heard:
            confirmed += memory.heard[claim] is not None
        elif claim.role == ODOMETRY and (pair := claim.pair)[1] <= run.highest:
            with suppress(InputError):
                if memory.twin(claim, message.edge(claim)):
                    confirmed += 1
                elif memory.odometry(pair):
                    changed.append(pair[1])
                else:
                    new_pairs.append(pair)
    return confirmed, changed, new_pairs
