"""From a pose graph to a belief about it, by any method."""

from dataclasses import replace
from functools import partial

import numpy as np

from robust_perception.deadline import Deadline
from robust_perception.graph.belief import Belief
from robust_perception.graph.network import Network
from robust_perception.graph.partial.solve import with_partial
from robust_perception.graph.pose_graph import PoseGraph
from robust_perception.graph.robust.audit import audit
from robust_perception.graph.robust.auto import auto
from robust_perception.graph.robust.bridges import without_bridges
from robust_perception.graph.robust.hypothesis import Hypothesis
from robust_perception.graph.robust.methods import run_estimator
from robust_perception.graph.robust.model_averaging import add_doubt
from robust_perception.graph.robust.noise import Noise
from robust_perception.graph.robust.ranking import Ranking
from robust_perception.graph.robust.score import Scored
from robust_perception.graph.robust.settling import resumed
from robust_perception.graph.robust.slips import with_slips_doubted
from robust_perception.graph.robust.verdict import verdict
from robust_perception.graph.settings import GraphSettings

_ANY_BOUND = (0.0, np.inf)


def solve_graph(graph: PoseGraph, settings: GraphSettings, start: Belief | None = None) -> Belief:
    """`start` is an earlier belief, extended to this graph, which `auto` revises instead of starting anew."""
    deadline, network = Deadline(settings.deadline), Network(graph)
    belief = _of_edges(graph, network, settings, start, deadline)
    if (graph.priors or graph.landmarks) and belief.accepted.any() and not belief.refusal:
        return with_partial(belief, network, settings.method, deadline)
    return belief


def _of_edges(
    graph: PoseGraph, network: Network, settings: GraphSettings, start: Belief | None, deadline: Deadline
) -> Belief:
    bracket = settings.bracket(*_ANY_BOUND)
    if network.odometry.all() or not network.odometry.any():
        noise = Noise.stated(network, bracket)
        return Belief.fitted(graph, network, network.odometry, network.dead_reckoning, noise)

    # Whatever the user has chosen is checked against what `auto` finds by itself.
    untuned = settings.method == 'auto' and bracket == _ANY_BOUND
    if start and untuned and settings.trust_odometry and np.any(start.accepted & ~graph.odometry):
        accepted, poses = start.accepted[network.edge_order], start.poses[network.pose_order]
        hypothesis = resumed(Hypothesis(network, accepted, poses, start.noise), deadline)
        hypothesis.close()
        ranking = Ranking(hypothesis, 'surest_first')
    else:
        ranking = auto(network, Noise.stated(network, _ANY_BOUND), deadline)
    if not settings.trust_odometry:
        ranking = with_slips_doubted(graph, ranking, deadline)
    best, refusal = verdict(ranking, deadline)
    network, poses, bound = best.hypothesis.network, best.hypothesis.poses, _noise_of(best).bound
    if not untuned:
        likeliest = best
        best, poses, bound = _chosen(likeliest, settings, bracket, deadline)
        refusal = audit(likeliest, best, poses, bound, settings.method, bracket) or refusal
    accepted = without_bridges(network, best.hypothesis.accepted)
    doubt = partial(add_doubt, best=best, poses=poses, others=ranking.others(best))
    solver = best.hypothesis.solver if np.array_equal(accepted, best.hypothesis.accepted) else None
    belief = Belief.fitted(graph, network, accepted, poses, _noise_of(best), doubt, solver)
    return replace(belief, noise_bound=bound, solved_by=best.solved_by, refusal=refusal)


def _chosen(
    likeliest: Scored, settings: GraphSettings, bracket: tuple[float, float], deadline: Deadline
) -> tuple[Scored, np.ndarray, float]:
    """The answer of the user's method or bound, with its poses and its bound."""
    network, noise = likeliest.hypothesis.network, _noise_of(likeliest)
    if settings.method != 'auto':
        poses, accepted, bound = run_estimator(network, settings, noise.bound, deadline)
        hypothesis = Hypothesis(network, without_bridges(network, accepted), poses, noise)
        hypothesis.close()
        return Scored(hypothesis, settings.method), poses, bound
    if not bracket[0] <= noise.bound <= bracket[1]:
        likeliest = auto(network, Noise.stated(network, bracket), deadline).best
    return likeliest, likeliest.hypothesis.poses, _noise_of(likeliest).bound


def _noise_of(answer: Scored) -> Noise:
    """Without an accepted loop, nothing vouches for any other noise than the stated one."""
    network, noise = answer.hypothesis.network, answer.hypothesis.noise
    return (
        noise if len(answer.witnesses) else replace(noise, sigmas=Noise.stated(network, noise.bracket).sigmas)
    )
