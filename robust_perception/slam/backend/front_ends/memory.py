"""What a front end has put into the graph, so that a resend can be told from an update."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from robust_perception.geometry.poses import inverse
from robust_perception.io.graphs.loop_records import Edge, Record, matrix_of
from robust_perception.io.messages.graph_messages import LOOP, MAP_TOPIC, Claim, End, end_of

Pair = tuple[End, End]
# RTAB-Map inverts its links in single precision.
_SAME = 1e-5


@dataclass
class Run:
    """One robot's odometry."""

    lowest: End
    highest: End
    latest: int = 0
    """The stamp of its newest message. It is not resumed, so that a bag played again adds what is new."""


class FrontEndMemory:
    """Edges hold arrays, and so are known by `id`."""

    def __init__(self, topic: str, records: Iterable[Record]) -> None:
        self.topic = topic
        self.edges: defaultdict[Pair, list[Edge]] = defaultdict(list)
        self.heard: dict[Claim, Edge | None] = {}
        """The edge that each stands for, or None if it was skipped."""
        self.revocable: dict[int, tuple[Pair, Edge]] = {}
        """The loops that came with a whole graph. Another publisher's would be missing from it anyway."""
        self.runs: dict[int, Run] = {}
        self.undated: set[End] = set()
        for edge in records:
            if isinstance(edge, Edge) and edge.information is not None and edge.first != edge.second:
                first, second = end_of(topic, edge.first), end_of(topic, edge.second)
                if first and second:
                    self.add((min(first, second), max(first, second)), edge)

    def add(self, pair: Pair, edge: Edge) -> None:
        self.edges[pair].append(edge)
        if edge.odometry:
            run = self.runs.setdefault(pair[0][0], Run(*pair))
            run.lowest, run.highest = min(run.lowest, pair[0]), max(run.highest, pair[1])
        elif self.topic == MAP_TOPIC:
            self.revocable[id(edge)] = pair, edge

    def remove(self, edges: Iterable[tuple[Pair, Edge]]) -> None:
        gone = set()
        for pair, edge in edges:
            gone.add(id(edge))
            self.edges[pair] = [each for each in self.edges[pair] if each is not edge]
            self.revocable.pop(id(edge), None)
        self.heard = {claim: edge for claim, edge in self.heard.items() if id(edge) not in gone}

    def odometry(self, pair: Pair) -> Edge | None:
        return next((each for each in self.edges.get(pair, ()) if each.odometry), None)

    def twin(self, claim: Claim, edge: Edge) -> Edge | None:
        """The stored edge that says the same. A pair's second odometry edge is stored as a loop."""
        if claim.role != LOOP and edge.odometry and not self.odometry(claim.pair):
            return None
        alike = (each for each in self.edges.get(claim.pair, ()) if claim.role != LOOP or not each.odometry)
        return next((each for each in alike if says_the_same(each, edge)), None)


def _numbers(edge: Edge) -> tuple[str, bytes, bytes]:
    return edge.first, edge.pose.tobytes(), np.asarray(edge.information).tobytes()


def says_the_same(stored: Edge, edge: Edge) -> bool:
    if _numbers(stored) == _numbers(edge):  # Much quicker, and the usual case after a resume.
        return True
    motion = matrix_of(edge.pose)
    if stored.first != edge.first:
        motion = inverse(motion)
    elif not np.allclose(np.array(stored.information), np.array(edge.information), _SAME, 0, equal_nan=True):
        return False
    return bool(np.abs(matrix_of(stored.pose) - motion).max() <= _SAME * (1 + np.abs(motion[:3, 3]).max()))
