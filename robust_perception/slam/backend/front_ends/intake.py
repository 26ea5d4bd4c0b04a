"""PoseGraph and MapGraph messages into the stored graph, as the edges that they bring for the first time.

The first pose stays where the message first put it, or at the origin if it has no usable value. An edge is
counted once, however often it is sent.
"""

from typing import Any

import numpy as np

from robust_perception.errors import InputError
from robust_perception.geometry.poses import inverse
from robust_perception.io.graphs.loop_records import Edge, Vertex, matrix_of
from robust_perception.io.messages.graph_messages import MAP_TOPIC, End, GraphMessage
from robust_perception.limits import limit_on
from robust_perception.slam.backend.front_ends.graph_update import GraphUpdate
from robust_perception.slam.backend.front_ends.memory import FrontEndMemory, Pair
from robust_perception.slam.backend.front_ends.restarts import OdometrySpan, restart, spans_of
from robust_perception.slam.backend.graph_builder import GraphBuilder, dating
from robust_perception.slam.backend.intake import LoopIntake
from robust_perception.slam.backend.odometry_track import ORIGIN
from robust_perception.slam.measurements import FrontEndGraph

_COUNTS = ('received_graphs', 'skipped_edges', 'refined_edges', 'withdrawn_loops')
_MOST_EARLY = 1000


class FrontEndIntake:
    """One for each topic."""

    def __init__(self, topic: str, intake: LoopIntake) -> None:
        self._topic, self._intake = topic, intake
        self._memory, self._run = FrontEndMemory(topic, ()), -1
        self._skipped: set[Any] = set()
        self._early: dict[End, int] = {}
        """The stamps of poses that came before any edge to them."""

    @property
    def _builder(self) -> GraphBuilder:
        return self._intake.store.builder

    def add(self, graph: FrontEndGraph) -> int:
        """Returns the message's stamp, or 0."""
        intake = self._intake
        intake.counts.update(dict.fromkeys(_COUNTS, 0), received_graphs=1)
        try:
            message = graph.read()
        except InputError as error:
            intake.skip('invalid', f'a message on {self._topic}', str(error))
            return 0
        try:
            self._add(message)
        except InputError as error:
            self._run = -1  # The memory may be ahead of the graph.
            intake.skip('invalid', f'a message on {self._topic}', str(error))
        return message.stamp

    def _add(self, message: GraphMessage) -> None:
        intake, spans = self._intake, self._spans(message)
        for robot, span in spans.items():
            run = self._memory.runs.get(robot)
            if run and (why := restart(message, span, run, self._memory, self._builder.graph)):
                intake.start_afresh(f'{self._topic} {why}')
                spans = self._spans(message)
                break
        memory = self._memory
        update = GraphUpdate(message, spans, memory, self._builder.graph)
        intake.require_room(poses=sum(edge.odometry for _, edge in update.added) + 1, edges=len(update.added))
        if update.refined or update.withdrawn:
            intake.amend(update.refined, update.withdrawn)
        runs = {robot: memory.runs[robot] for robot in spans if robot in memory.runs}
        for robot, run in runs.items():
            run.latest = message.stamp if spans[robot].reaches and message.stamp else run.latest
        if runs:
            intake.follow_front_end(self._topic)
        self._store_odometry(message, update, spans)
        if runs:
            intake.edge_stream.first = self._builder.first_odometry
        self._intake.store_edges([edge for _, edge in update.added if not edge.odometry])
        self._count(message, update)
        self._note_nodes(message)
        if self._topic == MAP_TOPIC and message.nodes and intake.edge_stream.topic == MAP_TOPIC:
            intake.edge_stream.stated = _in_odometry_frame(message, spans.get(0))

    def _spans(self, message: GraphMessage) -> dict[int, OdometrySpan]:
        if self._run != self._intake.run:
            self._memory = FrontEndMemory(self._topic, self._builder.records.values())
            self._run = self._intake.run
        return spans_of(message, self._memory, self._builder.graph)

    def _store_odometry(
        self, message: GraphMessage, update: GraphUpdate, spans: dict[int, OdometrySpan]
    ) -> None:
        newest = {each.highest for each in spans.values()}
        if self._topic == MAP_TOPIC:
            newest = {max(newest | message.nodes.keys(), default=(0, 0))}
        for pair, edge in sorted(update.added, key=lambda each: each[0]):
            if edge.odometry:
                self._store_step(message, pair, edge, newest)

    def _store_step(self, message: GraphMessage, pair: Pair, edge: Edge, newest: set[End]) -> None:
        store, places = self._intake.store, self._builder.graph.places
        stamps = {}
        for end in pair:
            if pair[0] != pair[1] and message.key(end) not in places:
                stated = message.node_stamp(end) or (edge.stamp if end == pair[1] else 0)
                # One that is older than the pose before it is left over from another run.
                early = self._early.pop(end, 0)
                early = early if early >= self._builder.graph.stamp_of(message.key(pair[0])) else 0
                stamps[end] = stated or (message.stamp if end in newest else early)
                if not stamps[end]:
                    self._memory.undated.add(end)
        if len(stamps) == 2:
            key, pose, stamp = message.key(pair[0]), message.node_pose(pair[0]), stamps.pop(pair[0])
            store.add([Vertex(key, ORIGIN if pose is None else pose), *dating(key, stamp)])
        store.add([edge._replace(stamp=next(iter(stamps.values()), 0))])

    def _count(self, message: GraphMessage, update: GraphUpdate) -> None:
        intake, skipped = self._intake, len(self._skipped)
        if skipped < limit_on('edges'):
            self._skipped.update(message.others, update.derived)
        odometry = sum(edge.odometry for _, edge in update.added)
        intake.counts.update(
            received_odometry=odometry,
            received_candidates=len(update.added) - odometry,
            skipped_edges=len(self._skipped) - skipped,
            refined_edges=len(update.refined),
            withdrawn_loops=len(update.withdrawn),
        )
        for claim, why in update.malformed:
            ends = f'from {message.key(claim.first)} to {message.key(claim.second)}'
            intake.skip('invalid', f'the edge {ends} on {self._topic}', why)

    def _note_nodes(self, message: GraphMessage) -> None:
        if not message.nodes:
            return
        newest, places = max(message.nodes), self._builder.graph.places
        if not message.claims or message.key(newest) not in places:
            self._early[newest] = message.stamp if self._topic == MAP_TOPIC else message.node_stamp(newest)
            if len(self._early) > _MOST_EARLY:
                del self._early[next(iter(self._early))]
        for end in self._memory.undated & message.nodes.keys():
            if stamp := message.node_stamp(end):
                self._intake.store.add(dating(message.key(end), stamp))
                self._memory.undated.remove(end)


def _in_odometry_frame(message: GraphMessage, span: OdometrySpan | None) -> tuple[str, np.ndarray] | None:
    """Only a link shows that an id still means the stored pose: RTAB-Map may have started again."""
    if message.map_from_odom is None:
        return None
    end = max(span.ends & message.nodes.keys(), default=None) if span else None
    if end is None:
        return '', np.eye(4)
    if (pose := message.node_pose(end)) is None:
        return None
    return message.key(end), inverse(matrix_of(message.map_from_odom)) @ matrix_of(pose)
