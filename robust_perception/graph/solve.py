"""From a pose graph to a belief about it, by any method."""


import numpy as np

from robust_perception.deadline import Deadline
from robust_perception.graph.auto import auto, resumed
from robust_perception.graph.belief import Belief
from robust_perception.graph.hearing import Hearing
from robust_perception.graph.network import Network
from robust_perception.graph.noise import Noise
from robust_perception.graph.pose_graph import PoseGraph
from robust_perception.graph.settings import GraphSettings


def solve_graph(graph: PoseGraph, settings: GraphSettings, start: Belief | None = None) -> Belief:
    """`start` is an earlier belief, extended to this graph, which `auto` revises instead of starting anew."""
    deadline, network = Deadline(settings.deadline), Network(graph)
    noise = Noise.stated(network, settings.bracket(0.0, np.inf))
    if network.odometry.all():
        return Belief.fitted(graph, network, network.odometry, network.dead_reckoning, noise)
    if start is not None and np.any(start.accepted & ~graph.odometry):
        accepted, poses = start.accepted[network.edge_order], start.poses[network.pose_order]
        hearing = resumed(Hearing(network, accepted, poses, start.noise), deadline)
    else:
        hearing = auto(network, noise, deadline)
    return Belief.fitted(graph, network, hearing.accepted, hearing.poses, hearing.noise)
