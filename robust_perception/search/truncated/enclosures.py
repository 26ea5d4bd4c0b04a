"""Each use's residuals over a box, bounded by interval arithmetic on a first-order expansion.

For a step d from the box's centre, a row's residual in noise bounds is at least |e + J d| - slack. On a box
of no width that is exact. The error e has a second component only for `panorama`. The last coordinate is
the one that the one-dimensional solver sweeps.
"""

import numpy as np

from robust_perception.compiled import kernel

LINEAR, PLANAR, TRANSLATION, PANORAMA = range(4)
ERROR, SLACK, SLOPES = range(3)
"""The lines of `terms[component]`, which has a column for each row. The slack of component 0 serves both."""


@kernel
def enclose(
    use: int, data: np.ndarray, count: int, centre: np.ndarray, half: np.ndarray, terms: np.ndarray
) -> None:
    """For the first `count` columns of `data`, each a row of the problem. `centre` ends with the chart."""
    if use == LINEAR:
        _linear(data, count, centre, half, terms)
    elif use == PLANAR:
        _planar(data, count, centre, half, terms)
        _behind(data, count, centre, half, terms)
    elif use == TRANSLATION:
        _translation(data, count, centre, half, terms)
    else:
        _panorama(data, count, centre, half, terms)


@kernel
def _linear(data: np.ndarray, count: int, centre: np.ndarray, half: np.ndarray, terms: np.ndarray) -> None:
    """A column is (-b, a) and the unknown (s, s x), with the chart's coordinate held at 1."""
    dims, chart = len(half), int(centre[-1])
    shrink = 1 / (abs(centre[0]) + half[0]) if chart else 1.0
    for k in range(count):
        terms[0, ERROR, k], terms[0, SLACK, k] = data[chart, k] * shrink, 0.0
    for j in range(dims):
        column, value = j + (j >= chart), centre[j]
        for k in range(count):
            slope = data[column, k] * shrink
            terms[0, SLOPES + j, k] = slope
            terms[0, ERROR, k] += slope * value


@kernel
def _planar(data: np.ndarray, count: int, centre: np.ndarray, half: np.ndarray, terms: np.ndarray) -> None:
    """Sampson's distance over (heading, yaw).

    A column is, for each image, the normalised point, the length of (x, 1), and the inverse camera matrix's
    three upper entries times the bound.
    """
    sin1, cos1, turn1 = np.sin(centre[0] - centre[1]), np.cos(centre[0] - centre[1]), half[0] + half[1]
    sin2, cos2, turn2 = np.sin(centre[0]), np.cos(centre[0]), half[0]
    most_cos1, most_cos2 = min(1.0, abs(cos1) + turn1), min(1.0, abs(cos2) + turn2)
    for k in range(count):
        x1, y1, x2, y2 = data[0, k], data[1, k], data[6, k], data[7, k]
        u, du, bend1 = x1 * cos1 - sin1, -x1 * sin1 - cos1, data[2, k] * turn1**2 / 2
        v, dv, bend2 = x2 * cos2 - sin2, -x2 * sin2 - cos2, data[8, k] * turn2**2 / 2
        skew1, skew2 = y2 * data[4, k], y1 * data[10, k]
        down1 = abs(skew1 * cos1 - data[5, k] * v) + abs(skew1) * turn1
        down2 = abs(data[11, k] * u - skew2 * cos2) + abs(skew2) * turn2
        down1 += data[5, k] * (abs(dv) * turn2 + bend2)
        down2 += data[11, k] * (abs(du) * turn1 + bend1)
        across = (y2 * most_cos1 * data[3, k]) ** 2 + (y1 * most_cos2 * data[9, k]) ** 2
        shrink = 1 / np.sqrt(across + down1**2 + down2**2 + 1e-300)
        terms[0, ERROR, k] = (y2 * u - y1 * v) * shrink
        terms[0, SLACK, k] = (abs(y2) * bend1 + abs(y1) * bend2) * shrink
        terms[0, SLOPES, k], terms[0, SLOPES + 1, k] = (y2 * du - y1 * dv) * shrink, -y2 * du * shrink


@kernel
def _behind(data: np.ndarray, count: int, centre: np.ndarray, half: np.ndarray, terms: np.ndarray) -> None:
    """The parallax of a match that is behind a camera throughout, in place of a smaller Sampson's distance.

    A column goes on with the inverse length of each ray, and the noise bounds in a unit of parallax.
    """
    tx, tz, sin, cos = np.sin(centre[0]), np.cos(centre[0]), np.sin(centre[1]), np.cos(centre[1])
    veer, turn = half[0], half[1]
    for k in range(count):
        ax, az = (cos * data[0, k] + sin) * data[12, k], (cos - sin * data[0, k]) * data[12, k]
        bx, bz = data[6, k] * data[13, k], data[13, k]
        rise = data[1, k] * data[12, k] - data[7, k] * data[13, k]
        squared = (ax - bx) ** 2 + rise**2 + (az - bz) ** 2
        chord, at, bt = np.sqrt(squared), ax * tx + az * tz, bx * tx + bz * tz
        # Each depth is the step between the unit rays times the part of t across one of them.
        depth = min((1 - squared / 2) * bt - at, bt - (1 - squared / 2) * at)
        behind = depth + turn + (chord + turn) * (veer + turn) <= 0
        if behind and (chord - turn) * data[14, k] > min(abs(terms[0, ERROR, k]), 1.0):
            terms[0, ERROR, k], terms[0, SLOPES, k] = chord * data[14, k], 0.0
            terms[0, SLACK, k] = turn**2 / 2 * data[14, k]
            terms[0, SLOPES + 1, k] = (bz * ax - bx * az) / chord * data[14, k]


@kernel
def _translation(
    data: np.ndarray, count: int, centre: np.ndarray, half: np.ndarray, terms: np.ndarray
) -> None:
    """A column is a source point, the distance that it should have from the unknown point, and 1 / bound."""
    squared, cx, cy, cz = half[0] ** 2 + half[1] ** 2 + half[2] ** 2, centre[0], centre[1], centre[2]
    radius = np.sqrt(squared)
    for k in range(count):
        x, y, z = cx - data[0, k], cy - data[1, k], cz - data[2, k]
        distance = np.sqrt(x * x + y * y + z * z)
        inverse = 1 / (distance + 1e-300)
        # A distance is convex, so it lies above its tangent, by up to twice this.
        bend = min(squared * inverse / 4, radius)
        terms[0, ERROR, k] = (distance - data[3, k] + bend) * data[4, k]
        terms[0, SLACK, k] = bend * data[4, k]
        inverse *= data[4, k]
        terms[0, SLOPES, k], terms[0, SLOPES + 1, k] = x * inverse, y * inverse
        terms[0, SLOPES + 2, k] = z * inverse


@kernel
def _panorama(data: np.ndarray, count: int, centre: np.ndarray, half: np.ndarray, terms: np.ndarray) -> None:
    """The transfer error over (c, kappa, roll), across and along the radius of the match in image 2.

    A column is the pixel z of image 1 and its radius, the direction and radius of its match m, and 1 / bound.
    With m rolled back, the error is (z + c - m + kappa Q) / (1 - kappa P), where P = c.c / 4 + z.c and
    Q = (z + m) c.c / 4 + (m - c / 2) z.c.
    """
    cx, cy, kappa, sin, cos = centre[0], centre[1], centre[2], np.sin(centre[3]), np.cos(centre[3])
    quarter, squared, most_kappa = (cx * cx + cy * cy) / 4, half[0] ** 2 + half[1] ** 2, kappa + half[2]
    for k in range(count):
        x, y, radius = data[0, k], data[1, k], data[5, k]
        ux, uy = cos * data[3, k] + sin * data[4, k], cos * data[4, k] - sin * data[3, k]
        dot = x * cx + y * cy
        swing = abs(cx / 2 + x) * half[0] + abs(cy / 2 + y) * half[1] + squared / 4
        depth, depth_swing = 1 - kappa * (quarter + dot), half[2] * abs(quarter + dot) + most_kappa * swing
        shrink = data[6, k] / max(depth + depth_swing, 1e-100)
        bend, q_swing = squared * (3 * data[2, k] + radius) / 4, 0.0
        for component in range(2):
            ax, ay, m = (ux, uy, radius) if component else (-uy, ux, 0.0)
            z, c = ax * x + ay * y, ax * cx + ay * cy
            q = (z + m) * quarter + (m - c / 2) * dot
            qx = (z + m) * cx / 2 + (m - c / 2) * x - ax * dot / 2
            qy = (z + m) * cy / 2 + (m - c / 2) * y - ay * dot / 2
            q_swing += (abs(qx) * half[0] + abs(qy) * half[1]) ** 2
            terms[component, ERROR, k] = (z + c - m + kappa * q) * shrink
            terms[component, SLOPES, k] = (ax + kappa * qx) * shrink
            terms[component, SLOPES + 1, k] = (ay + kappa * qy) * shrink
            terms[component, SLOPES + 2, k] = q * shrink
            terms[component, SLOPES + 3, k] = (radius - m) * depth * shrink
        rolled = radius * half[3] * (depth_swing + abs(depth) * half[3] / 2)
        terms[0, SLACK, k] = (most_kappa * bend + half[2] * np.sqrt(q_swing) + rolled) * shrink
        if depth + depth_swing <= 0:  # Behind the second camera throughout.
            terms[0, SLACK, k] = -np.inf


@kernel
def natural_sizes(use: int, centre: np.ndarray, half: np.ndarray, sizes: np.ndarray) -> None:
    """A box's half-widths in units in which the residuals curve about equally."""
    for j in range(len(half)):
        sizes[j] = half[j]
    if use == PANORAMA:
        kappa = centre[2]
        angle = np.sqrt((1 + kappa) / (1 + kappa * (centre[0] ** 2 + centre[1] ** 2) / 4))
        sizes[0], sizes[1], sizes[2] = half[0] * angle, half[1] * angle, half[2] / (1 + kappa) / 2
