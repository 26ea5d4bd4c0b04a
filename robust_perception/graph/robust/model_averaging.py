"""The part of the poses' uncertainty that comes from not knowing which loops are true.

Each alternative moves the posterior samples by its displacement, times the root of its probability.
"""

import numpy as np
from scipy.special import softmax

from robust_perception.compiled import kernel
from robust_perception.graph import lie
from robust_perception.graph.factors import pull
from robust_perception.graph.posterior_samples import SAMPLES
from robust_perception.graph.robust.mixture import FAR, NEAR, TRUE
from robust_perception.graph.robust.score import Scored

# The score takes false loops to be independent. They are not, so a lead overstates the odds.
_TEMPERATURE = 2.0


def add_doubt(
    samples: np.ndarray, best: Scored, poses: np.ndarray, others: list[tuple[float, Scored]]
) -> None:
    """To the samples of `poses`. `others` has the rivals, and the lead of `best` over each."""
    random, hypothesis = np.random.default_rng(0), best.hypothesis
    samples += _if_misjudged(best, random)
    shifts = []
    # Leads are not transitive. A rival that lost to a third must not crowd out the rest by leading this one.
    chances = softmax([0.0, *(min(-lead, 0.0) / _TEMPERATURE for lead, _ in others)])[1:]
    for chance, (_, rival) in zip(chances, others, strict=True):
        if chance > np.finfo(float).eps and np.array_equal(
            rival.hypothesis.solver.parts, hypothesis.solver.parts
        ):
            shifts.append(
                np.sqrt(chance) * _displacement(poses, rival.hypothesis.poses)[:, hypothesis.noise.axes]
            )
    if shifts:
        samples += np.stack(shifts, axis=2) @ random.choice([-1.0, 1.0], (len(shifts), SAMPLES))


def _if_misjudged(best: Scored, random: np.random.Generator) -> np.ndarray:
    """Samples of how the map moves if a witness is false, or a rejected segment is true."""
    loops, (values, drift, whitening), misfits, classes = best.checks
    hypothesis, count, size = best.hypothesis, len(best.witnesses), values.shape[1]
    trust, own = best.thinned.trust, drift[:count]
    square, shares = values[:count, :, None] * values[:count, None], classes[:, :count, None, None]
    roots = whitening[:count] * hypothesis.noise.scatter
    # A near miss is off by no more than its scatter, however long the drift that it closes.
    scatter = roots @ roots.transpose(0, 2, 1)
    gain = np.linalg.solve(_with_own_noise(scatter + own), scatter).transpose(0, 2, 1)
    near = gain @ own + gain @ square @ gain.transpose(0, 2, 1)
    covariances = shares[FAR] * (own + square) + shares[NEAR] * near
    variances, axes = np.linalg.eigh(covariances * trust[:count, None, None] ** 2)
    roots = axes * np.sqrt(np.maximum(variances, 0.0))[:, None] @ axes.transpose(0, 2, 1)
    if_false = roots @ random.choice([-1.0, 1.0], (count, size, SAMPLES))

    # The samples already hold as much of a rejected loop's innovation as a usual misfit stands for.
    weights = np.sqrt(classes[TRUE] * (1 - size / np.maximum(misfits, size)))[count:, None, None]
    if_true = np.linalg.solve(_with_own_noise(drift[count:]), values[count:, :, None])
    if_true = if_true * weights * random.choice([-1.0, 1.0], (len(weights), 1, SAMPLES))

    judged, poses = hypothesis.edges(loops), hypothesis.poses
    pulled = pull(len(poses), judged.ends, judged.linearised(poses)[1], np.concatenate([if_false, if_true]))
    return best.thinned.system.factor.solve_in_place(pulled)


def _with_own_noise(drift: np.ndarray) -> np.ndarray:
    """And with enough more that rounding leaves no matrix singular."""
    return drift + np.eye(drift.shape[1]) * (1 + 1e-12 * drift)


@kernel
def _displacement(poses: np.ndarray, others: np.ndarray) -> np.ndarray:
    """A shift and a rotation vector for each pose, in its own frame."""
    values = np.empty((len(poses), 6))
    for pose in range(len(poses)):
        motion = lie.between(lie.load(poses, pose), lie.load(others, pose))
        values[pose, 0], values[pose, 1], values[pose, 2] = motion[3]
        values[pose, 3], values[pose, 4], values[pose, 5] = lie.logarithm(motion)[1]
    return values
