"""From a pose graph to a belief about it, by any method."""

from dataclasses import replace

import numpy as np

from robust_perception.deadline import Deadline
from robust_perception.graph.belief import Belief
from robust_perception.graph.network import Network
from robust_perception.graph.pose_graph import PoseGraph
from robust_perception.graph.robust.audit import audit
from robust_perception.graph.robust.auto import auto, resumed
from robust_perception.graph.robust.bridges import without_bridges
from robust_perception.graph.robust.hypothesis import Hypothesis
from robust_perception.graph.robust.methods import run_estimator
from robust_perception.graph.robust.noise import Noise
from robust_perception.graph.robust.slips import with_slips_doubted
from robust_perception.graph.settings import GraphSettings

_ANY_BOUND = (0.0, np.inf)


def solve_graph(graph: PoseGraph, settings: GraphSettings, start: Belief | None = None) -> Belief:
    """`start` is an earlier belief, extended to this graph, which `auto` revises instead of starting anew."""
    deadline, network = Deadline(settings.deadline), Network(graph)
    bracket = settings.bracket(*_ANY_BOUND)
    if network.odometry.all() or not network.odometry.any():
        noise = Noise.stated(network, bracket)
        return Belief.fitted(graph, network, network.odometry, network.dead_reckoning, noise)

    # Whatever the user has chosen is checked against what `auto` finds by itself.
    untuned = settings.method == 'auto' and bracket == _ANY_BOUND
    if start and untuned and settings.trust_odometry and np.any(start.accepted & ~graph.odometry):
        accepted, poses = start.accepted[network.edge_order], start.poses[network.pose_order]
        hypothesis = resumed(Hypothesis(network, accepted, poses, start.noise), deadline)
    else:
        hypothesis = auto(network, Noise.stated(network, _ANY_BOUND), deadline)
    if not settings.trust_odometry:
        hypothesis = with_slips_doubted(graph, hypothesis, deadline)
    hypothesis.close()
    network, noise = hypothesis.network, hypothesis.noise
    accepted, poses, bound = hypothesis.accepted, hypothesis.poses, noise.bound
    if settings.method != 'auto':
        poses, accepted, bound = run_estimator(network, settings, bound, deadline)
    elif not untuned and not bracket[0] <= bound <= bracket[1]:
        tuned = auto(network, Noise.stated(network, bracket), deadline)
        tuned.close()
        accepted, poses, noise, bound = tuned.accepted, tuned.poses, tuned.noise, tuned.noise.bound
    accepted = without_bridges(network, accepted)
    refusal = None if untuned else audit(hypothesis, accepted, poses, bound, settings.method, bracket)
    belief = Belief.fitted(graph, network, accepted, poses, noise)
    return replace(belief, noise_bound=bound, refusal=refusal)
