"""From a belief about a graph's edges to one that holds its priors and landmarks too."""

from dataclasses import replace

import numpy as np

from robust_perception.deadline import Deadline
from robust_perception.estimate import Refusal
from robust_perception.graph.belief import Belief
from robust_perception.graph.landmarks import Landmarks
from robust_perception.graph.network import Network
from robust_perception.graph.partial.adjustment import adjust
from robust_perception.graph.partial.conclusion import concluded, unfitted
from robust_perception.graph.partial.graduation import graduate
from robust_perception.graph.partial.measurements import observations_of, split_priors
from robust_perception.graph.partial.methods import run_estimator
from robust_perception.graph.partial.placing import Odometry, Part, Placing
from robust_perception.graph.partial.run_filter import SHIFT, TURN
from robust_perception.graph.partial.terms import Terms, receiver_of
from robust_perception.graph.parts import distance_between
from robust_perception.graph.priors import Priors, times_of
from robust_perception.graph.robust.audit import SAME_MAP

_NO_PRIORS = Priors(places=np.zeros(0), measurements=np.zeros(0), information=np.zeros(0))
_NO_LANDMARKS = Landmarks(keys=(), edges=np.zeros(0), measurements=np.zeros(0), information=np.zeros(0))


def with_partial(belief: Belief, network: Network, method: str, deadline: Deadline) -> Belief:
    """If nothing is accepted, the poses stay as they are. A named method is checked against `auto`."""
    solver = _Solver(belief, network, deadline)
    placings = solver.placings({first: part.judge(deadline) for first, part in solver.parts.items()})
    if not receiver_of(placings) and not any(
        len(each.rows) for each in (*solver.split[1:], solver.observations)
    ):
        return replace(belief, partial=unfitted(belief, placings, solver.split))
    terms = solver.terms(placings)
    graduate(terms, network.pose_rank, deadline)
    adjust(terms, network.pose_rank)
    if method != 'auto':
        likeliest, (terms, placings) = terms, solver.by_name(method, terms, placings)
        if refusal := _audit(likeliest, terms, belief.parts, network.resolution, method):
            return replace(belief, refusal=refusal)
    return concluded(belief, terms, placings, solver.split)


def _audit(
    likeliest: Terms, chosen: Terms, parts: np.ndarray, resolution: float, method: str
) -> Refusal | None:
    """The maps may differ by a fix's deviation, and with no fix by the network's resolution."""
    first, second = (each.joint.poses[1 : len(parts) + 1] for each in (likeliest, chosen))
    if len(likeliest.deviations):
        distance = float(np.sqrt(np.sum((first - second)[:, :2, 3] ** 2) / len(parts)))
        resolution = max(SAME_MAP, np.median(likeliest.deviations[:, 0]))
    else:
        distance = distance_between(first, second, parts)
    reason = f'with the priors and observations that {method} accepts, the map is {distance:.3g} m'
    return (
        None
        if distance < resolution
        else Refusal('ambiguous', f'{reason} from a likelier one; use the method auto')
    )


class _Solver:
    def __init__(self, belief: Belief, network: Network, deadline: Deadline) -> None:
        self._belief, self._network, self._deadline = belief, network, deadline
        priors, planar = belief.graph.priors or _NO_PRIORS, len(belief.noise.axes) == 3
        self.split = split_priors(priors, planar)
        self.observations = observations_of(belief.graph.landmarks or _NO_LANDMARKS, planar)
        odometry, times = Odometry(network, belief), times_of(priors)
        self.parts = {
            first: Part(belief, first, self.split, times, odometry)
            for first in np.unique(belief.parts[priors.places]).tolist()
        }

    def placings(self, verdicts: dict[int, np.ndarray | Refusal]) -> dict[int, Placing]:
        return {first: self.parts[first].place(true, self._deadline) for first, true in verdicts.items()}

    def terms(self, placings: dict[int, Placing]) -> Terms:
        belief = self._belief
        terms = Terms(belief, self._network, placings, self.split, self.observations)
        # With no loop, the filter's is the first word on the odometry's noise.
        if (receiver := receiver_of(placings)) and not np.any(belief.accepted & ~belief.graph.odometry):
            factors = receiver.noise[[0, 0, 1, 1, 1, 0], np.repeat([SHIFT, TURN], 3)]
            terms.joint.sigmas[terms.joint.stack.span(terms.edges)] *= factors[terms.edges.axes]
        return terms

    def by_name(
        self, method: str, likeliest: Terms, placings: dict[int, Placing]
    ) -> tuple[Terms, dict[int, Placing]]:
        """It judges each kind in turn, under the noise that `auto` has found."""
        judged = self.terms({first: self.parts[first].with_all(each) for first, each in placings.items()})
        judged.take_poses(likeliest)
        judged.take_verdicts(likeliest)
        verdicts = [run_estimator(judged, kind, method, self._deadline) for kind in judged.kinds]
        true = np.isin(self.split.positions.rows, judged.positions.measured.rows[verdicts[0]])
        placings = self.placings(
            {first: each.refusal or true[self.parts[first].rows] for first, each in placings.items()}
        )
        terms = self.terms(placings)
        # Wrong fixes may have wound the method's own poses into a twist that least squares cannot undo.
        terms.take_poses(likeliest)
        terms.take_verdicts(judged)
        adjust(terms, self._network.pose_rank)
        return terms, placings
