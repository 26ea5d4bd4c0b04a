"""The yaws that align a match form an arc; the best yaw stabs the most arcs.

Cai, Consensus Maximization, chapter 6, Algorithms 4 and 5. Yaw is anticlockwise. Arcs are held in
pseudo-angles, which run from 0 to 4 in the order of the angle and need no trigonometry.
"""

import numpy as np

from robust_perception.compiled import inlined, kernel

FULL_TURN = 4.0
BINS = 256


@inlined
def _pseudo_angle(x: float, y: float) -> float:
    cosine = x / (abs(x) + abs(y))
    return 1.0 - cosine if y >= 0 else 3.0 + cosine


@kernel
def to_yaw(pseudo_angle: float) -> float:
    x = 1.0 - pseudo_angle if pseudo_angle <= 2 else pseudo_angle - 3.0
    return np.arctan2(1 - abs(x) if pseudo_angle <= 2 else abs(x) - 1, x)


@inlined
def can_align(px: float, py: float, qx: float, qy: float, tolerance_squared: float) -> bool:
    """Whether some yaw turns p to within the tolerance of q. False for a negative square."""
    return (np.sqrt(px * px + py * py) - np.sqrt(qx * qx + qy * qy)) ** 2 <= tolerance_squared


@inlined
def arc(px: float, py: float, qx: float, qy: float, tolerance_squared: float) -> tuple[float, float]:
    """The first and last such yaw, for a pair that can align. An arc that wraps has first > last."""
    p_radius, q_radius = np.sqrt(px * px + py * py), np.sqrt(qx * qx + qy * qy)
    # The squared sine and cosine of a quarter of the arc, both times 4 |p| |q|.
    near = max(0.0, tolerance_squared - (p_radius - q_radius) ** 2)
    far = (p_radius + q_radius) ** 2 - tolerance_squared
    if far <= 1e-14 * near:
        return 0.0, FULL_TURN
    cosine, sine = far - near, 2 * np.sqrt(near * far)
    x, y = px * qx + py * qy, px * qy - py * qx
    first = _pseudo_angle(x * cosine + y * sine, y * cosine - x * sine)
    last = _pseudo_angle(x * cosine - y * sine, y * cosine + x * sine)
    if cosine > 0 and last < first < last + 1:  # Rounding swapped the ends of a tiny arc.
        return last, first
    return first, last


@inlined
def bin_of(pseudo_angle: float) -> int:
    return min(int(pseudo_angle * (BINS / FULL_TURN)), BINS - 1)


@kernel
def fill_histogram(firsts: np.ndarray, lasts: np.ndarray, count: int, histogram: np.ndarray) -> int:
    """Count the arcs that touch each bin. The fullest bin, returned, bounds the stabbing without a sort."""
    histogram[:] = 0
    for i in range(count):
        histogram[bin_of(firsts[i])] += 1
        histogram[bin_of(lasts[i]) + 1] -= 1
        if firsts[i] > lasts[i]:
            histogram[0] += 1
    fullest = 0
    for index in range(1, BINS):
        histogram[index] += histogram[index - 1]
        if histogram[index] > histogram[fullest]:
            fullest = index
    return fullest


@kernel
def stab(firsts: np.ndarray, lasts: np.ndarray, count: int) -> tuple[int, float]:
    """The most arcs that share a yaw, and the middle of the stretch where they do."""
    depth = 0
    for i in range(count):
        depth += firsts[i] > lasts[i]
    starts, ends = np.sort(firsts[:count]), np.sort(lasts[:count])
    deepest, where, ended = 0, 0.0, 0
    for start in starts:
        while ended < count and ends[ended] < start:
            ended += 1
            depth -= 1
        depth += 1
        if depth > deepest:
            end = ends[ended] if ended < count else ends[0] + FULL_TURN
            deepest, where = depth, (start + end) / 2 % FULL_TURN
    return deepest, where
