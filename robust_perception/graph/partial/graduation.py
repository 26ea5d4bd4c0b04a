"""`auto` for attitudes and landmarks: they enter along the path, under Cauchy's weights that then harden."""

import numpy as np
from scipy.special import chdtri

from robust_perception.deadline import Deadline
from robust_perception.estimators.significance import SIGNIFICANT, negative_log_nfa
from robust_perception.graph.partial.adjustment import fit_noise
from robust_perception.graph.partial.measurements import apply
from robust_perception.graph.partial.terms import Kind, Terms

# Landmarks enter in so many steps at most, each of at least so many observations.
_MOST_STEPS, _LEAST_STEP = 40, 20
_REWEIGHTINGS, _ROUNDS = 3, 6
_TOLERANCE = 1e-3
# In real deviations: the width of Cauchy's weights, and the largest error of a true measurement.
_WIDTH, _BOUND = 3.0, 6.0
# The stated noise counts as this many errors.
_STATED = 5
# No true one is off by more than this share of a wrong one, unless it states so.
_MOST_NOISE = 0.2


def graduate(terms: Terms, ranks: np.ndarray, deadline: Deadline) -> None:
    """Leaves each weight at 0 or 1. `ranks` has each pose's place along the odometry."""
    kinds = [each for each in (terms.tilts, terms.attitudes, terms.observations) if len(each.measured.rows)]
    if not kinds:
        return
    along = np.sort(ranks[terms.observations.measured.places])
    steps = min(_MOST_STEPS, len(along) // _LEAST_STEP)
    for last in [*along[np.linspace(0, len(along), steps, endpoint=False).astype(int)[1:]], np.inf]:
        if deadline.passed and last < np.inf:
            continue
        entered = ranks[terms.observations.measured.places] <= last
        _seed_landmarks(terms, entered)
        for _ in range(_REWEIGHTINGS if last < np.inf else _ROUNDS):
            for kind in kinds:
                active = entered if kind is terms.observations else np.ones(len(kind.measured.rows), bool)
                residuals, width = terms.residuals_of(kind), _WIDTH * _deviation(terms, kind, active, 0.25)
                terms.weights_of(kind)[:] = active / (1 + (residuals / width) ** 2) ** (
                    1 + (kind is not terms.observations)
                )
            terms.joint.solve(_TOLERANCE, 2)
    # Loose odometry takes up most of any error, so the first bound is no tighter than stated.
    deviations = [max(_deviation(terms, kind, terms.weights_of(kind) > 0.1, 0.5), 1.0) for kind in kinds]
    for _ in range(_ROUNDS):
        before = terms.joint.weights.copy()
        for kind, deviation in zip(kinds, deviations, strict=True):
            terms.weights_of(kind)[:] = _accepted(terms, kind, deviation)
        if np.array_equal(before, terms.joint.weights):
            break
        terms.joint.solve(_TOLERANCE, 10)
        fit_noise(terms)
        terms.joint.solve(_TOLERANCE, 10)
        deviations = [terms.deviation_of(kind) for kind in kinds]


def _accepted(terms: Terms, kind: Kind, deviation: float) -> np.ndarray:
    residuals, wrong, dims = terms.residuals_of(kind), kind.wrong_residual, int(np.median(kind.measured.dims))
    bound = min(_BOUND * deviation, max(_MOST_NOISE * wrong, _BOUND))
    accepted = residuals <= bound
    if kind is terms.observations or accepted.all():
        return accepted
    # One attitude is taken up by the part's own, and some of many wrong ones agree with it by chance.
    chance = min(bound / wrong, 1.0) ** dims
    return accepted & (negative_log_nfa(len(accepted), 1.0, int(accepted.sum()), chance) > SIGNIFICANT / 2)


def _deviation(terms: Terms, kind: Kind, active: np.ndarray, share: float) -> float:
    """Real over stated, from this quantile."""
    if kind is terms.observations:  # The only one of a landmark has no error.
        active = active & (np.bincount(kind.term.ends[:, 1], active)[kind.term.ends[:, 1]] > 1)
    found = np.quantile(terms.residuals_of(kind)[active], share) if active.any() else 0.0
    return max(
        float(found / np.sqrt(chdtri(np.median(kind.measured.dims), 1 - share))),
        _STATED / (_STATED + active.sum()),
    )


def _seed_landmarks(terms: Terms, entered: np.ndarray) -> None:
    """Each goes to the median of where its observations put it, since its first may be false."""
    (places, nodes), poses = terms.observations.term.ends[entered].T, terms.joint.poses
    points = poses[places, :3, 3] + apply(poses[places, :3, :3], terms.observations.measured.values[entered])
    landmarks, counts = np.unique(nodes, return_counts=True)
    middles = np.cumsum(counts) - counts + (counts - 1) // 2
    medians = np.column_stack([each[np.lexsort((each, nodes))][middles] for each in points.T])
    apart = np.linalg.norm(points - medians[np.searchsorted(landmarks, nodes)], axis=1)
    poses[landmarks, :3, 3] = points[np.lexsort((apart, nodes))[np.cumsum(counts) - counts]]
