"""Small sets of matches that no levelled pose aligns together. Laid out as in match_pruning.

Splitting boxes takes millions of steps to decide whether one borderline match can join a consensus.
Duality decides it at once: if the best weighted mean of squared residuals exceeds the squared bound,
no pose holds all of those matches. Lawson's iteration finds such weights.
"""

import numpy as np

from robust_perception.compiled import inlined, kernel

_LARGEST_CONFLICT = 12
_LAWSON_STEPS = 300


@kernel
def consensus_ceiling(
    matches: np.ndarray, noise_bound: float, best: int, pose: np.ndarray
) -> tuple[int, int]:
    """Upper and lower bounds on the consensus among these matches, tightened until they pass `best`.

    Each disjoint conflict costs one match. `pose` (x, y, z, cos, sin) reaches the lower bound.
    """
    ceiling = matches.shape[1]
    free = np.ones(ceiling, np.bool_)
    members, weights = np.zeros(_LARGEST_CONFLICT, np.int64), np.ones(_LARGEST_CONFLICT)
    size = 0
    while ceiling > best:
        farthest, largest, aligned = -1, noise_bound**2, 0
        for i in range(len(free)):
            squared = _squared_residual(matches, i, pose) if size else np.inf
            aligned += squared <= noise_bound**2
            if free[i] and squared > largest:
                farthest, largest = i, squared
        if farthest < 0 or size == _LARGEST_CONFLICT:
            return ceiling, aligned
        members[size] = farthest
        size += 1
        if _in_conflict(matches, members[:size], weights[:size], noise_bound, pose):
            for member in members[:size]:
                free[member] = False
            ceiling, size = ceiling - 1, 0
    return ceiling, 0


@kernel
def _in_conflict(
    matches: np.ndarray, members: np.ndarray, weights: np.ndarray, noise_bound: float, pose: np.ndarray
) -> bool:
    weights[-1] = 0.0
    weights += 0.1 / len(weights)
    for _ in range(_LAWSON_STEPS):
        weights /= weights.sum()
        _fit(matches, members, weights, pose)
        mean, largest = 0.0, 0.0
        for index in range(len(members)):
            squared = _squared_residual(matches, members[index], pose)
            mean, largest = mean + weights[index] * squared, max(largest, squared)
            weights[index] *= np.sqrt(squared) / noise_bound + 1e-12
        if mean > noise_bound**2 * (1 + 1e-7):
            return True
        if largest - mean <= 0.1 * (noise_bound**2 - mean):
            break
    weights /= weights.sum()
    return False


@inlined
def _fit(matches: np.ndarray, members: np.ndarray, weights: np.ndarray, pose: np.ndarray) -> None:
    px = py = qx = qy = rise = cos = sin = 0.0
    for index in range(len(members)):
        i, weight = members[index], weights[index]
        px, py = px + weight * matches[0, i], py + weight * matches[1, i]
        qx, qy = qx + weight * matches[2, i], qy + weight * matches[3, i]
        rise += weight * matches[4, i]
    for index in range(len(members)):
        i, weight = members[index], weights[index]
        ax, ay, bx, by = matches[0, i] - px, matches[1, i] - py, matches[2, i] - qx, matches[3, i] - qy
        cos, sin = cos + weight * (ax * bx + ay * by), sin + weight * (ax * by - ay * bx)
    length = np.sqrt(cos * cos + sin * sin)
    cos, sin = (cos / length, sin / length) if length > 0 else (1.0, 0.0)
    pose[0], pose[1], pose[2] = qx - cos * px + sin * py, qy - sin * px - cos * py, rise
    pose[3], pose[4] = cos, sin


@inlined
def _squared_residual(matches: np.ndarray, i: int, pose: np.ndarray) -> float:
    x = pose[3] * matches[0, i] - pose[4] * matches[1, i] + pose[0] - matches[2, i]
    y = pose[4] * matches[0, i] + pose[3] * matches[1, i] + pose[1] - matches[3, i]
    return x * x + y * y + (pose[2] - matches[4, i]) ** 2
