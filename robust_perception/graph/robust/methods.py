"""The estimators that run on a pose graph by name, and as proposers of `auto`."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from robust_perception.deadline import Deadline
from robust_perception.estimators.adapt import adapt_mc, adapt_mts
from robust_perception.estimators.adapt_mint import adapt_mint
from robust_perception.estimators.gnc import gnc_gm, gnc_tls
from robust_perception.estimators.gnc_mint import gnc_mint
from robust_perception.estimators.greedy import greedy
from robust_perception.estimators.noise import settle
from robust_perception.estimators.significance import SIGNIFICANT, likeliest, significance
from robust_perception.estimators.task import Consensus, Task
from robust_perception.fitting.settings import FitSettings
from robust_perception.graph.network import Network
from robust_perception.graph.robust.hypothesis import Hypothesis
from robust_perception.graph.robust.loop_clusters import middles
from robust_perception.graph.robust.noise import Noise
from robust_perception.graph.robust.problem import LoopProblem

# The default noise range, as shares of a false loop's residual.
_LEAST_NOISE, _MOST_NOISE = 1e-3, 0.1
# Every step of trimming costs a factorisation, so it takes many loops at a time.
_DISCOUNT = 0.95
# The bound of GNC's second run, and the least that the noise is taken to have, as shares of the given one.
_TIGHTER, _TIGHTEST = 0.3, 0.1
# Inside `auto`, these keep a MinT method to about ten times the cost of the quick proposers.
_MOST_PROPOSED, _LEAST_PROPOSED_NOISE = 40, 1e-2


def _also_tighter(gnc: Callable[[Task, float], Consensus], task: Task, bound: float) -> Consensus:
    """A loop may bend the odometry by as much as its rejection would cost, which a tighter bound lowers."""
    free = replace(task, noise_range=(_TIGHTEST * bound, bound))
    plain = gnc(task, bound)
    runs = [(model, settle(free, model)) for model in (plain.model, gnc(task, _TIGHTER * bound).model)]
    model, tightened = max(runs, key=lambda run: significance(free, run[1]))
    if significance(free, tightened) < SIGNIFICANT:  # Too few loops to tell the runs apart.
        return plain
    # The estimated noise sheds a false loop that slipped in, but may also shed true ones.
    return likeliest(task, (settle(task.with_bound(bound), each) for each in (model, tightened.model)))


ESTIMATORS: dict[str, Callable[[Task, float], Consensus]] = {
    'gnc_mint': lambda task, _: gnc_mint(task),
    'adapt_mint': lambda task, _: adapt_mint(task, _DISCOUNT),
    'gnc_tls': partial(_also_tighter, gnc_tls),
    'gnc_gm': partial(_also_tighter, gnc_gm),
    'adapt_mc': lambda task, bound: adapt_mc(task, bound, _DISCOUNT),
    'adapt_mts': lambda task, bound: adapt_mts(task, bound, _DISCOUNT),
    'greedy': lambda task, bound: greedy(task, bound, 1 - _DISCOUNT),
}


def run_estimator(network: Network, settings: FitSettings, bound: float, deadline: Deadline) -> Consensus:
    """Its inliers are a mask over all edges. `bound` serves an estimator that needs one and got none."""
    problem = LoopProblem(network, Noise.stated(network, (0.0, np.inf)).scatter)
    bracket = settings.bracket(_LEAST_NOISE * problem.scale, _MOST_NOISE * problem.scale)
    found = ESTIMATORS[settings.method](
        Task.plain(problem, bracket, deadline), float(np.clip(bound, *bracket))
    )
    accepted = network.odometry.copy()
    accepted[~network.odometry] = found.inliers
    return found._replace(inliers=accepted)


def proposed_by(method: str, hypothesis: Hypothesis, deadline: Deadline) -> Hypothesis | None:
    """What a MinT method makes of one loop from each of the likeliest segments, under the real noise."""
    network, noise = hypothesis.network, hypothesis.noise
    loops = middles(network.segments, hypothesis.loops)
    sizes = np.bincount(network.clusters)[network.clusters[loops]]
    loops = loops[np.lexsort((-hypothesis.odds[loops], -sizes))[:_MOST_PROPOSED]]
    rows = np.append(np.flatnonzero(network.odometry), loops)
    problem = LoopProblem(network.with_edges(hypothesis.edges(rows), rows), noise.scatter)
    bracket = _LEAST_PROPOSED_NOISE * problem.scale, _MOST_NOISE * problem.scale
    found = ESTIMATORS[method](Task.plain(problem, bracket, deadline), bracket[1])
    accepted = network.odometry | np.isin(network.segments, network.segments[loops[found.inliers]])
    return Hypothesis(network, accepted, found.model, noise) if found.inliers.any() else None
