"""A chosen method or bound can go badly wrong without any sign of it, so `auto` gives a second opinion."""

import numpy as np

from robust_perception.comparison import told_apart
from robust_perception.estimate import Refusal
from robust_perception.graph.parts import distance_between
from robust_perception.graph.robust.bridges import without_bridges
from robust_perception.graph.robust.noise import DECISIVE
from robust_perception.graph.robust.score import Scored

SAME_MAP = 0.5
"""A named method's map may be so many metres from that of `auto`."""
# Or this share of its radius. And no false loop may pull its own ends so many metres.
_BENT, _FOLD = 0.01, 4 * SAME_MAP


def audit(
    likeliest: Scored,
    chosen: Scored,
    poses: np.ndarray,
    bound: float,
    method: str,
    bracket: tuple[float, float],
) -> Refusal | None:
    """Refuses verdicts that lose most of the true loops to the bound, or give another and less likely map."""
    untuned, accepted = likeliest.hypothesis, chosen.hypothesis.accepted
    network = untuned.network
    believed = without_bridges(network, untuned.accepted) & ~network.odometry
    count, kept = np.count_nonzero(believed), np.count_nonzero(believed & accepted)
    residuals = np.linalg.norm(network.edges.take(believed).errors(untuned.poses), axis=1)
    if kept < count and bracket[1] < np.median(residuals):
        errors, given = told_apart(float(np.median(residuals)), bound, 3, 'g')
        return Refusal(
            'no_consensus',
            f'{count} loop closures agree, with errors of about {errors}, but the bound of '
            f'{given} keeps {kept} of them; raise noise_bound, or leave it out',
        )
    if np.array_equal(believed, accepted & ~network.odometry):
        return None
    # A hypothesis discounts a loop that is far off, so its map would hide how that loop bends the method's.
    parts = chosen.hypothesis.solver.parts
    distance = max(distance_between(each, untuned.poses, parts) for each in (poses, chosen.hypothesis.poses))
    lead, tolerance, fold = chosen.lead(likeliest), network.resolution, 0.0
    ends = network.edges.ends[accepted & ~untuned.accepted]
    if lead < -DECISIVE and len(ends):  # It is bent, and not just less sure.
        radius = np.sqrt(untuned.poses[:, :3, 3].var(axis=0).sum())
        tolerance = min(tolerance, max(SAME_MAP, _BENT * radius))
        fold = _largest_fold(poses, untuned.poses, ends[np.equal(*untuned.solver.parts[ends.T])])
    if fold > _FOLD or (lead < 0 and distance > tolerance):
        distance = max(distance, fold)
        return Refusal(
            'ambiguous',
            f'{method} with a bound of {bound:.3g} gives a map {distance:.3g} m from a likelier one; '
            'use the method auto, with no bound',
        )
    return None


def _largest_fold(poses: np.ndarray, others: np.ndarray, ends: np.ndarray) -> float:
    """How far two maps differ on the way between any of these pairs. A large graph's mean would hide it."""
    spans = [np.linalg.solve(*each[ends.T])[:, :3, 3] for each in (poses, others)]
    return float(np.linalg.norm(spans[0] - spans[1], axis=1).max(initial=0.0))
