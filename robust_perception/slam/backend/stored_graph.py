"""The graph of a map database, as records that go before a new run's."""

from collections.abc import Sequence

import numpy as np

from robust_perception.geometry.poses import inverse, pose_error
from robust_perception.io.graphs.loop_records import Edge, Record, Vertex, matrix_of, values_of
from robust_perception.io.map_database import MapContents
from robust_perception.slam.backend.graph_builder import GraphBuilder
from robust_perception.slam.keys import run_of, stored_time

# Odometry that was interpolated agrees with the original to within this, in metres and degrees.
_SAME_STEP = 0.05, 1.0


def stored_records(stored: MapContents, builder: GraphBuilder) -> list[Record]:
    """Those that the graph lacks. A run that a state file has brought back is in it already, by its stamps.

    The first pose that is on the map comes first, and so keeps the map's frame.
    """
    resumed = {run_of(each.second) for each in stored.edges if each.odometry and _is_in(each, builder)}
    # With no stamp, an odometry edge does not pass for the front end's.
    edges = [
        each._replace(stamp=0) if each.odometry else each
        for each in stored.edges
        if run_of(each.second) not in resumed
    ]
    return [
        *(
            Vertex(key, values_of(stored.poses.get(key, np.eye(4))))
            for key in stored_keys(stored.poses, edges)
            if run_of(key) not in resumed and key not in builder.graph.places
        ),
        *(each for each in edges if not builder.has(each)),
    ]


def stored_keys(first: Sequence[str] | dict[str, np.ndarray], edges: Sequence[Edge]) -> list[str]:
    return list(dict.fromkeys([*first, *(key for each in edges for key in (each.first, each.second))]))


def _is_in(step: Edge, builder: GraphBuilder) -> bool:
    start, end = (builder.track.poses.at(stored_time(key) or -1) for key in (step.first, step.second))
    if start is None or end is None or step.first in builder.graph.places:
        return False
    return bool(np.less(pose_error(inverse(start) @ end, matrix_of(step.pose)), _SAME_STEP).all())
