"""Odometry that comes as edges: whether it has started again, and where it lies in the odometry frame."""

from contextlib import suppress

import numpy as np

from robust_perception.geometry.frame_tree import SECOND, FrameTree, MissingTransform
from robust_perception.io.graphs.loop_records import Edge
from robust_perception.io.messages.graph_messages import MAP_TOPIC
from robust_perception.slam.backend.graph_builder import GraphBuilder
from robust_perception.slam.backend.growing_graph import GrowingGraph
from robust_perception.slam.timeline import REWIND


class EdgeStream:
    """Edges do not say where the odometry frame's origin is, but `odom` at an edge's stamp does."""

    def __init__(self) -> None:
        self.topic = 'odometry_edges'
        self.first: Edge | None = None
        """The run's first edge. Without `odom`, the odometry frame is taken to begin at its chain's start."""
        self.stated: tuple[str, np.ndarray] | None = None
        """A key and its pose in the odometry frame, if the front end says where that is. An unknown key
        means that the frame has changed, and no stored pose lies in it."""
        self.latest_odom: int | None = None
        self._latest_edge = 0
        self._odom = FrameTree()
        self._anchor: tuple[int, np.ndarray] | None = None

    def add_edge(self, edge: Edge) -> None:
        self.first = self.first or edge
        self._latest_edge = max(edge.stamp, self._latest_edge)

    def add_odom(self, stamp: int, pose: np.ndarray) -> None:
        self._odom.add('odom', 'base', stamp, pose)
        self.latest_odom = stamp

    def restart(self, edge: Edge, builder: GraphBuilder) -> str:
        """Why this edge begins another run, if it does. The stored keys would then mean other poses."""
        first, graph = builder.first_odometry, builder.graph
        if first is None or (edge.first, edge.second) != (first.first, first.second) or len(graph.keys) <= 2:
            return ''
        is_same = np.array_equal(edge.pose, first.pose)
        if is_same and edge.second.endswith(f'/{edge.stamp}'):
            return ''  # A robot of a team repeats what may not have arrived, and its keys hold their stamps.
        if edge.stamp < self._latest_edge - REWIND:
            return f'went back from {self._latest_edge / SECOND:.3f} to {edge.stamp / SECOND:.3f} s'
        if not is_same and edge.stamp > graph.stamps.array.max() + REWIND:
            return 'has started again from its first key'
        return ''

    def anchor(self, graph: GrowingGraph, on_map: np.ndarray) -> tuple[int, np.ndarray] | None:
        """The newest place on the map whose pose in the odometry frame is known, and that pose."""
        if self.stated:
            known = graph.places.get(self.stated[0])
            return (known, self.stated[1]) if known is not None and on_map[known] else None
        stamps, chains = graph.stamps.array, graph.chains.array
        if self.latest_odom is None and self.first:
            place = graph.newest(chains == chains[graph.places[self.first.first]])
            return (place, graph.reckoned.array[place]) if on_map[place] else None
        if (covered := on_map & (stamps > 0) & (stamps <= (self.latest_odom or 0))).any():
            place = graph.newest(covered)
            with suppress(MissingTransform):
                self._anchor = place, self._odom.lookup('odom', 'base', int(stamps[place]))
        return self._anchor if self._anchor and on_map[self._anchor[0]] else None

    def tf_fault(self, newest: int, anchor: tuple[int, np.ndarray] | None) -> str:
        """Why TF does not follow the newest place, although that is on the map."""
        if self.stated:
            return '' if anchor else f'TF is withheld until {MAP_TOPIC} links its newest poses to the map'
        if self.latest_odom is not None:
            return '' if anchor else "TF is withheld until odom has a pose at an odometry edge's stamp"
        follows = anchor and anchor[0] == newest
        return '' if follows else f'TF cannot follow {self.topic} over a gap: publish odom as well'
