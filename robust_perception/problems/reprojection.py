"""The reprojection errors of rows u v X Y Z under a camera's pose, and their least squares.

A step shifts the points along the camera's axes, and turns them about the camera.
"""

import numpy as np

from robust_perception.compiled import inlined, kernel, vectorised
from robust_perception.problems.algebra import entries_of
from robust_perception.problems.least_squares import damped_step

_FIRST_STEPS, _MOST_STEPS = 4, 40
# A descent ends when its next step promises less than this share of the cost.
_TOLERANCE = 1e-5
# The errors of wrong matches have no bound, so the cost of one levels off at so many focal lengths.
_LEVELLING = 2.0
GRAVITY_SIGMA = float(np.radians(1.0))
"""How well an IMU, its mounting and a map agree on where up is."""


@vectorised
def squared_errors(poses: np.ndarray, camera: np.ndarray, columns: np.ndarray, table: np.ndarray) -> None:
    """Fills in a line for each pose. Infinite for a point behind the camera."""
    fx, skew, cx, _, fy, cy, _, _, _ = entries_of(camera)
    for m in range(len(poses)):
        r, tx, ty, tz = entries_of(poses[m]), poses[m, 0, 3], poses[m, 1, 3], poses[m, 2, 3]
        for i in range(columns.shape[1]):
            a, b, c = columns[2, i], columns[3, i], columns[4, i]
            x, y = r[0] * a + r[1] * b + r[2] * c + tx, r[3] * a + r[4] * b + r[5] * c + ty
            z = r[6] * a + r[7] * b + r[8] * c + tz
            du, dv = fx * x + skew * y + (cx - columns[0, i]) * z, fy * y + (cy - columns[1, i]) * z
            table[m, i] = (du * du + dv * dv) / (z * z) if z > 0 else np.inf


@kernel
def linearised(pose: np.ndarray, camera: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    errors, jacobians = np.empty((len(rows), 2)), np.empty((len(rows), 2, 6))
    r, t, k = entries_of(pose), (pose[0, 3], pose[1, 3], pose[2, 3]), entries_of(camera)
    for i in range(len(rows)):
        _, u, v = _terms(r, t, k, rows, i)
        errors[i, 0], errors[i, 1] = u[6], v[6]
        for a in range(6):
            jacobians[i, 0, a], jacobians[i, 1, a] = u[a], v[a]
    return errors, jacobians


def best_refined(starts: np.ndarray, *given: np.ndarray) -> np.ndarray:
    """Each start takes a few steps, and the best two go on. `given` is as for `refined`."""
    begun = sorted(
        (_descended(_FIRST_STEPS, start, *given) for start in starts), key=lambda pose: cost(pose, *given)
    )
    return min((refined(pose, *given) for pose in begun[:2]), key=lambda pose: cost(pose, *given))


def refined(pose: np.ndarray, *given: np.ndarray) -> np.ndarray:
    """From the camera matrix, the rows, their weights and `ups`."""
    return _descended(_MOST_STEPS, pose, *given)


@kernel
def cost(
    pose: np.ndarray, camera: np.ndarray, rows: np.ndarray, weights: np.ndarray, ups: np.ndarray
) -> float:
    """The sum of squares, times what the tilt against gravity takes from its likelihood."""
    tilt = _with_gravity(np.zeros((7, 7)), pose, ups, 1 / GRAVITY_SIGMA**2)[6, 6]
    squares = _moments(pose, camera, rows, weights)[6, 6]
    return squares * np.exp(min(tilt / _measurements(weights), 100.0))


@kernel
def _measurements(weights: np.ndarray) -> float:
    total = 1e-300
    for i in range(len(weights)):
        total += 2 * weights[i]
    return total


@kernel
def _descended(
    steps: int, pose: np.ndarray, camera: np.ndarray, rows: np.ndarray, weights: np.ndarray, ups: np.ndarray
) -> np.ndarray:
    """Levenberg-Marquardt. `ups` is empty, or up in the map and in the camera.

    Gravity is weighed against the noise that the errors show, so it rules while wrong matches have weight,
    and yields once the rest fit well.
    """
    moments, damping, spare = _moments(pose, camera, rows, weights), 1e-8, _measurements(weights)
    for _ in range(steps):
        stiffness = moments[6, 6] / spare / GRAVITY_SIGMA**2
        system = _with_gravity(moments, pose, ups, stiffness)
        step, promised = damped_step(system, damping)
        if not promised > _TOLERANCE * system[6, 6]:
            break
        trial = _moved(pose, step)
        trial_moments = _moments(trial, camera, rows, weights)
        if _with_gravity(trial_moments, trial, ups, stiffness)[6, 6] < system[6, 6]:
            pose, moments, damping = trial, trial_moments, damping / 10
        else:
            damping = max(30 * damping, 1e-4)
    return pose


@kernel
def _moved(pose: np.ndarray, step: np.ndarray) -> np.ndarray:
    result, x, y, z = pose.copy(), step[3] / 2, step[4] / 2, step[5] / 2
    gain = 2 / (1 + x * x + y * y + z * z)  # Cayley's map, which needs no sine.
    for b in range(4):
        u, v, w = pose[0, b], pose[1, b], pose[2, b]
        p, q, r = y * w - z * v, z * u - x * w, x * v - y * u
        result[0, b] += gain * (p + y * r - z * q)
        result[1, b] += gain * (q + z * p - x * r)
        result[2, b] += gain * (r + x * q - y * p)
    for a in range(3):
        result[a, 3] += step[a]
    return result


@inlined
def _terms(
    r: tuple[float, ...], t: tuple[float, ...], k: tuple[float, ...], rows: np.ndarray, i: int
) -> tuple[float, tuple[float, ...], tuple[float, ...]]:
    """A row's depth, and for u and for v the six derivatives and then the error."""
    a, b, c = rows[i, 2], rows[i, 3], rows[i, 4]
    depth = r[6] * a + r[7] * b + r[8] * c + t[2]
    near, fx, skew, fy = 1 / (depth or 1e-30), k[0], k[1], k[4]
    x, y = (r[0] * a + r[1] * b + r[2] * c + t[0]) * near, (r[3] * a + r[4] * b + r[5] * c + t[1]) * near
    across = fx * x + skew * y
    u = (
        fx * near, skew * near, -across * near, -across * y - skew, across * x + fx, skew * x - fx * y,
        across + k[2] - rows[i, 0],
    )  # fmt: skip
    v = 0.0, fy * near, -fy * y * near, -fy * (1 + y * y), fy * x * y, fy * x, fy * y + k[5] - rows[i, 1]
    return depth, u, v


@vectorised
def _moments(pose: np.ndarray, camera: np.ndarray, rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """As `moments_of`, for the cost that levels off."""
    block, filled, cost = np.empty((7, 2 * len(rows))), 0, 0.0
    r, t, k = entries_of(pose), (pose[0, 3], pose[1, 3], pose[2, 3]), entries_of(camera)
    most = (_LEVELLING * k[0]) ** 2
    for i in range(len(rows)):
        if weights[i] > 0:
            depth, u, v = _terms(r, t, k, rows, i)
            squared = u[6] ** 2 + v[6] ** 2
            if depth > 0 and squared < np.inf:
                share = most / (most + squared)
                cost, root = cost + weights[i] * squared * share, np.sqrt(weights[i]) * share
                for a in range(7):
                    block[a, filled], block[a, filled + 1] = root * u[a], root * v[a]
                filled += 2
            else:
                cost += weights[i] * most
    moments = np.empty((7, 7))
    for a in range(7):
        for b in range(a + 1):
            total = 0.0
            for c in range(filled):
                total += block[a, c] * block[b, c]
            moments[a, b] = moments[b, a] = total
    moments[6, 6] = cost
    return moments


@kernel
def _with_gravity(moments: np.ndarray, pose: np.ndarray, ups: np.ndarray, stiffness: float) -> np.ndarray:
    if not len(ups):
        return moments
    system, seen = moments.copy(), np.zeros(3)
    for a in range(3):
        for b in range(3):
            seen[a] += pose[a, b] * ups[0, b]
    for a in range(3):
        b, c = (a + 1) % 3, (a + 2) % 3
        system[6, 6] += stiffness * (seen[a] - ups[1, a]) ** 2
        system[3 + a, 6] += stiffness * (seen[c] * ups[1, b] - seen[b] * ups[1, c])
        system[6, 3 + a] = system[3 + a, 6]
        for d in range(3):
            system[3 + a, 3 + d] += stiffness * ((a == d) - seen[a] * seen[d])
    return system
