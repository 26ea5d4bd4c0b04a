"""The motion that an IMU's readings add up to."""

import numpy as np

from robust_perception.compiled import kernel


@kernel
def integrate(
    times: np.ndarray, rows: np.ndarray, seconds: float, steps: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """From rows of angular velocity and specific force, the fields of `Integrals` up to `seconds`."""
    rotations, velocities, shifts = (
        np.zeros((steps + 1, 3, 3)),
        np.zeros((steps + 1, 3)),
        np.zeros((steps + 1, 3)),
    )
    by_bias, mean, step = np.zeros((2, 3, 3)), np.zeros(6), seconds / steps
    for a in range(3):
        rotations[0, a, a] = 1
    for k in range(steps):
        _mean(times, rows, min(k * step, (k + 1) * step), abs(step), mean)
        # The Cayley transform, with the next term of the tangent's series.
        x, y, z = mean[0] * step / 2, mean[1] * step / 2, mean[2] * step / 2
        longer = 1 + (x * x + y * y + z * z) / 3
        x, y, z = x * longer, y * longer, z * longer
        gain = 2 / (1 + x * x + y * y + z * z)
        for a in range(3):
            u, v, w = rotations[k, a, 0], rotations[k, a, 1], rotations[k, a, 2]
            cx, cy, cz = v * z - w * y, w * x - u * z, u * y - v * x
            rotations[k + 1, a, 0] = u + gain * (cx + cy * z - cz * y)
            rotations[k + 1, a, 1] = v + gain * (cy + cz * x - cx * z)
            rotations[k + 1, a, 2] = w + gain * (cz + cx * y - cy * x)
            change = 0.0
            for b in range(3):
                turned = (rotations[k, a, b] + rotations[k + 1, a, b]) * step / 2
                change += turned * mean[3 + b]
                by_bias[1, a, b] += (by_bias[0, a, b] + turned / 2) * step
                by_bias[0, a, b] += turned
            shifts[k + 1, a] = shifts[k, a] + (velocities[k, a] + change / 2) * step
            velocities[k + 1, a] = velocities[k, a] + change
    return rotations, velocities, shifts, mean[:3].copy(), by_bias


@kernel
def _mean(times: np.ndarray, rows: np.ndarray, start: float, length: float, mean: np.ndarray) -> None:
    """Of the readings, joined by straight lines and held beyond their ends, so that every one counts."""
    end, after = start + max(length, 1e-9), int(np.searchsorted(times, start, side='right'))
    mean[:], whole = 0.0, end - start
    while start < end:
        stop = min(end, times[after]) if after < len(times) else end
        low, high = max(after - 1, 0), min(after, len(times) - 1)
        share = ((start + stop) / 2 - times[low]) / (times[high] - times[low]) if high > low else 0.0
        for a in range(6):
            mean[a] += (rows[low, a] + share * (rows[high, a] - rows[low, a])) * (stop - start) / whole
        start, after = stop, after + 1
