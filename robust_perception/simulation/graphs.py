"""Generated pose graphs: a robot drives a grid of streets, and its front end makes mistakes."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree
from scipy.spatial.transform import Rotation

from robust_perception.geometry.poses import make_pose, yaw_rotation
from robust_perception.graph.pose_graph import PoseGraph

_BLOCK = 10
_REACH = 1.2
_RUN = 6
_SIGMAS = np.array([0.03, 0.03, 0.03, 0.005, 0.005, 0.005])


class Drive(NamedTuple):
    graph: PoseGraph
    truth: np.ndarray
    """The true poses, the first at the origin."""
    false: np.ndarray
    """A mask over the graph's edges."""


def street_drive(
    random: np.random.Generator,
    poses: int = 400,
    false_share: float = 0.5,
    *,
    planar: bool = True,
    in_runs: bool = False,
) -> Drive:
    """Steps of 1 m, with edges in the order in which a robot meets them.

    `false_share` of the loops join random places. With `in_runs` they come in runs that agree with each
    other, as look-alike streets produce them.
    """
    truth = _route(random, poses, planar)
    places = truth[:, :3, 3]
    revisits = {j: i for i, j in sorted(cKDTree(places).query_pairs(_REACH), reverse=True) if j - i > _BLOCK}
    pairs = [(i, i + 1) for i in range(poses - 1)] + [(i, j) for j, i in revisits.items() if j % 2]
    true_count, starts, claims = len(pairs), [], []
    wanted = true_count + round((true_count - poses + 1) * false_share / (1 - false_share))
    while len(pairs) < wanted:
        i, j = sorted(random.integers(poses - _RUN, size=2).tolist())
        if j - i > _BLOCK:
            claim = random.uniform(-1, 1, 6)
            for step in range(min(_RUN if in_runs else 1, wanted - len(pairs))):
                pairs.append((i + step, j + step))
                starts.append((i, j))
                claims.append(claim)

    edges = np.array(pairs)
    firsts, seconds = truth[edges.T]
    if claims:  # The whole of a run is moved as its first claim says.
        first, second = truth[np.transpose(starts)]
        claimed = first @ _pose(np.array(claims) * (3, 3, 1, 0.2, 0.2, np.pi), planar)
        seconds[true_count:] = claimed @ np.linalg.solve(second, seconds[true_count:])
    order = np.lexsort((-edges[:, 0], edges[:, 1]))
    graph = PoseGraph(
        keys=range(poses),
        edges=edges[order],
        measurements=np.linalg.solve(firsts, seconds)[order]
        @ _pose(random.normal(0, _SIGMAS, (len(order), 6)), planar),
        information=np.tile(np.diag(_SIGMAS**-2), (len(edges), 1, 1)),
        odometry=order < poses - 1,
    )
    return Drive(graph, truth, order >= true_count)


def _route(random: np.random.Generator, count: int, planar: bool) -> np.ndarray:
    """Turns at random crossings, in a town small enough that most streets are driven again."""
    side = _BLOCK * max(1, round(np.sqrt(count / _BLOCK) / 2.5))
    place, heading, route = np.zeros(2), 0, []
    directions = np.array([[1, 0], [0, 1], [-1, 0], [0, -1]])
    for step in range(count):
        if step and step % _BLOCK == 0:
            ways = [(heading + turn) % 4 for turn in (-1, 0, 1)]
            inside = [way for way in ways if np.abs(place + directions[way] - side / 2).max() <= side / 2]
            heading = int(random.choice(inside))
        height = 0.0 if planar else np.sin(place[0] / 7) + np.sin(place[1] / 11)
        route.append(make_pose(yaw_rotation(heading * np.pi / 2), np.append(place, height)))
        place = place + directions[heading]
    return np.array(route)


def _pose(values: np.ndarray, planar: bool) -> np.ndarray:
    """From rows of a shift and a rotation vector."""
    values = values * (1, 1, 0, 0, 0, 1) if planar else values
    return make_pose(Rotation.from_rotvec(values[:, 3:]).as_matrix(), values[:, :3])
