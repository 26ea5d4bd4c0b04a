"""What a front end's message adds to the stored graph, refines in it, and withdraws from it."""

from bisect import bisect_right
from functools import cached_property

from robust_perception.errors import InputError
from robust_perception.io.graphs.loop_records import Edge
from robust_perception.io.messages.graph_messages import MAP_TOPIC, MERGED, Claim, End, GraphMessage
from robust_perception.slam.backend.front_ends.memory import FrontEndMemory, Pair
from robust_perception.slam.backend.front_ends.restarts import OdometrySpan
from robust_perception.slam.backend.growing_graph import GrowingGraph


class GraphUpdate:
    """Making one notes the new edges in `memory`. The caller must then put them into the graph."""

    def __init__(
        self,
        message: GraphMessage,
        spans: dict[int, OdometrySpan],
        memory: FrontEndMemory,
        graph: GrowingGraph,
    ) -> None:
        self.added: list[tuple[Pair, Edge]] = []
        self.refined: list[tuple[Edge, Edge]] = []
        """The old and the new."""
        self.withdrawn: list[Edge] = []
        self.malformed: list[tuple[Claim, str]] = []
        self.derived: list[Claim] = []
        """Merged links, made of measurements that the graph holds already."""
        self._message, self._memory, self._graph = message, memory, graph
        self._stale = any(each.stale for each in spans.values())
        # The poses whose every loop the message must list. RTAB-Map sends only those in its working memory.
        whole = (e for e in spans.values() if message.topic == MAP_TOPIC or (e.begins and e.reaches))
        self._covered: set[End] = set().union(*(each.ends for each in whole))
        self._gone: list[tuple[Pair, Edge]] = []

        unmatched = self._unmatched()
        self._present = {id(memory.heard.get(claim)) for claim in message.claims}
        for claim, edge in unmatched:
            self._take(claim, edge)
        self._withdraw()
        if self._gone:
            memory.remove(self._gone)

    def _unmatched(self) -> list[tuple[Claim, Edge]]:
        heard, unmatched = self._memory.heard, []
        for claim in [each for each in self._message.claims if each not in heard]:
            try:
                edge = self._message.edge(claim)
            except InputError as error:
                heard[claim] = None
                self.malformed.append((claim, str(error)))
                continue
            if twin := self._memory.twin(claim, edge):
                heard[claim] = twin
            else:
                unmatched.append((claim, edge))
        # Kimera calls a loop between consecutive keys odometry, and Kimera-Multi leaves that one unstamped.
        return sorted(unmatched, key=lambda each: not (each[1].odometry and each[1].stamp))

    def _take(self, claim: Claim, edge: Edge) -> None:
        memory, pair = self._memory, claim.pair
        if claim.first == claim.second:
            memory.heard[claim] = None
            self.added.append((pair, edge))
            return
        if twin := memory.twin(claim, edge):
            memory.heard[claim] = twin
            return
        if claim.role == MERGED:
            stored = memory.odometry(pair)
            edge = edge._replace(odometry=stored is not None or self._consecutive(pair))
        if old := self._superseded(pair, edge):
            if self._stale:
                return
            self.refined.append((old, edge))
            self._gone.append((pair, old))
            self._present.add(id(old))
        elif claim.role == MERGED and edge.first in self._graph.places and edge.second in self._graph.places:
            memory.heard[claim] = None
            self.derived.append(claim)
            return
        else:
            odometry = edge.odometry and not memory.odometry(pair)
            stamp = edge.stamp if odometry else edge.stamp or self._message.stamp
            edge = edge._replace(odometry=odometry, stamp=stamp)
            self.added.append((pair, edge))
        memory.heard[claim] = edge
        memory.add(pair, edge)
        self._present.add(id(edge))

    def _superseded(self, pair: Pair, edge: Edge) -> Edge | None:
        """An incremental PoseGraph may hold several loops between one pair of submaps."""
        for old in self._memory.edges.get(pair, ()):
            if old.odometry != edge.odometry or id(old) in self._present:
                continue
            covered = self._covered.issuperset(pair)
            if edge.odometry:
                stated = covered or all(end in self._message.nodes for end in pair)
            else:
                stated = covered and id(old) in self._memory.revocable
            if stated or self._message.topic == MAP_TOPIC:
                return old
        return None

    def _withdraw(self) -> None:
        if not self._covered or self._stale:
            return
        memory, skipped = self._memory, set()
        for claim in self._message.claims:
            if (edge := memory.heard.get(claim)) is None:
                skipped.add(claim.pair)
            elif not edge.odometry and claim.first in self._covered and claim.second in self._covered:
                memory.revocable[id(edge)] = claim.pair, edge
        for number, (pair, edge) in memory.revocable.items():
            if number not in self._present and pair not in skipped and self._covered.issuperset(pair):
                self.withdrawn.append(edge)
                self._gone.append((pair, edge))

    @cached_property
    def _in_order(self) -> list[End]:
        return sorted(self._covered | self._message.nodes.keys())

    def _consecutive(self, pair: Pair) -> bool:
        """A merged link that passes over other poses has a loop closure in it, and cannot be trusted."""
        return self._in_order[bisect_right(self._in_order, pair[0])] == pair[1]
