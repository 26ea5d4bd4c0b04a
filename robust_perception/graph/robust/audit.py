"""A chosen method or bound can go badly wrong without any sign of it, so `auto` gives a second opinion."""

import numpy as np

from robust_perception.estimate import Refusal
from robust_perception.geometry.poses import transform
from robust_perception.graph.robust.bridges import without_bridges
from robust_perception.graph.robust.hypothesis import Hypothesis
from robust_perception.problems.point_matches import Rigid

# Maps count as different once they are this share of the reach apart, as an RMS distance.
_FAR_SHARE_OF_REACH = 0.25
_STARVED_SHARE = 0.5


def audit(
    untuned: Hypothesis,
    accepted: np.ndarray,
    poses: np.ndarray,
    bound: float,
    method: str,
    bracket: tuple[float, float],
) -> Refusal | None:
    """Refuses verdicts that lose most of the true loops to the bound, or give another and less likely map."""
    network, noise = untuned.network, untuned.noise
    believed = without_bridges(network, untuned.accepted) & ~network.odometry
    count, kept = np.count_nonzero(believed), np.count_nonzero(believed & accepted)
    residuals = np.linalg.norm(network.edges.take(believed).errors(untuned.poses), axis=1)
    if kept < _STARVED_SHARE * count and bracket[1] < np.median(residuals):
        return Refusal(
            'no_consensus',
            f'{count} loop closures agree, with errors of about {np.median(residuals):.3g}, but the bound of '
            f'{bound:.3g} keeps {kept} of them; raise noise_bound, or leave it out',
        )
    if np.array_equal(believed, accepted & ~network.odometry):
        return None
    chosen = Hypothesis(network, accepted, poses, noise)
    # A hypothesis discounts a loop that is far off, so its map would hide how that loop bends the method's.
    distance = max(_distance(each, untuned.poses, chosen.solver.parts) for each in (poses, chosen.poses))
    less_likely = chosen.likelihood(noise) < untuned.likelihood(noise)
    if less_likely and distance > _FAR_SHARE_OF_REACH * network.reach:
        return Refusal(
            'ambiguous',
            f'{method} with a bound of {bound:.3g} gives a map {distance:.3g} m from a likelier one; '
            'use the method auto, with no bound',
        )
    return None


def _distance(first: np.ndarray, second: np.ndarray, parts: np.ndarray) -> float:
    """The RMS distance between two sets of poses, with each part aligned by itself."""
    squares = 0.0
    for part in np.unique(parts):
        source, target = first[parts == part, :3, 3], second[parts == part, :3, 3]
        pose = Rigid(np.hstack([source, target])).solve(np.ones(len(source)))
        squares += np.sum((transform(pose, source) - target) ** 2)
    return float(np.sqrt(squares / len(first)))
