"""One group's links as a robust pose graph."""

from typing import NamedTuple

import numpy as np

from robust_perception.geometry.poses import cross_matrix, inverse
from robust_perception.graph.belief import Belief
from robust_perception.graph.information import information_from_ros
from robust_perception.graph.pose_graph import PoseGraph
from robust_perception.graph.settings import GraphSettings
from robust_perception.graph.solve import solve_graph
from robust_perception.scans.alignment import in_units
from robust_perception.scans.surface import Surface
from robust_perception.scans.uncertainty import pose_covariance
from robust_perception.survey.assembly import Assembly, VoteAgainst
from robust_perception.survey.pairs import Pair, Pairs

# No pair is taken to be better than this, in voxels. Its covariance cannot see a scan's distortion.
_FINEST = 0.05
# A rejected link that is closer than this to the result, in voxels, was only imprecise.
_HARMLESS = 3.0


class Adjustment(NamedTuple):
    members: list[int]
    links: list[Pair]
    belief: Belief
    """Of the members and links, in their order. Its poses are between surfaces, as the pairs' are."""

    @property
    def accepted(self) -> list[Pair]:
        return [link for link, kept in zip(self.links, self.belief.accepted, strict=True) if kept]

    def between(self, first: int, second: int) -> np.ndarray:
        poses = self.belief.poses
        return inverse(poses[self.members.index(first)]) @ poses[self.members.index(second)]

    def votes_against(self, pairs: Pairs) -> list[VoteAgainst]:
        """From the links that the result is far from."""
        gaps = {link: pairs.gap(link.ends, link.pose, self.between(*link.ends)) for link in self.links}
        return [VoteAgainst(link.ends, link.vote) for link, gap in gaps.items() if gap > _HARMLESS]


def adjust(pairs: Pairs, assembly: Assembly, members: list[int]) -> Adjustment:
    """The joints stand in for odometry, which is not trusted."""
    links = [link for link in assembly.links.values() if link.ends[0] in members]
    graph = pose_graph(pairs, members, links, [link in assembly.joints for link in links])
    return Adjustment(members, links, solve_graph(graph, GraphSettings(trust_odometry=False)))


def pose_graph(pairs: Pairs, members: list[int], links: list[Pair], odometry: list[bool]) -> PoseGraph:
    return PoseGraph(
        keys=range(len(members)),
        edges=np.array([[members.index(end) for end in link.ends] for link in links]),
        measurements=np.array([link.pose for link in links]),
        information=np.array([_information(pairs, link) for link in links]),
        odometry=np.array(odometry),
    )


def _information(pairs: Pairs, link: Pair) -> np.ndarray:
    target, source = (pairs.scans[end].surface for end in link.ends)
    floor = np.diag(np.repeat([_FINEST, _FINEST / pairs.radius(link.ends[1])], 3) ** 2)
    return information_from_ros(pose_covariance(source, target, link.pose) + floor, link.pose)


def in_own_frames(pairs: Pairs, adjustment: Adjustment) -> PoseGraph:
    """The accepted graph between the files' frames and in their units, with the first scan at the origin."""
    graph, surfaces = adjustment.belief.graph, [pairs.scans[each].surface for each in adjustment.members]
    poses = [
        in_units(surface, surfaces[0], adjustment.between(adjustment.members[0], member))
        for member, surface in zip(adjustment.members, surfaces, strict=True)
    ]
    measurements = [
        in_units(surfaces[second], surfaces[first], pose)
        for (first, second), pose in zip(graph.edges, graph.measurements, strict=True)
    ]
    twists = np.array([_middle_from_origin(surfaces[second]) for second in graph.edges[:, 1]])
    kept = adjustment.belief.accepted
    return PoseGraph(
        keys=graph.keys,
        edges=graph.edges[kept],
        odometry=graph.odometry[kept],
        poses=np.array([np.eye(4), *poses[1:]]),
        measurements=np.array(measurements)[kept],
        information=(twists.transpose(0, 2, 1) @ graph.information @ twists)[kept],
    )


def _middle_from_origin(surface: Surface) -> np.ndarray:
    """Turns a twist of the cloud's frame into one of its surface."""
    matrix = np.eye(6)
    matrix[:3] = np.hstack([np.eye(3), -cross_matrix(surface.origin)]) / surface.voxel
    return matrix
