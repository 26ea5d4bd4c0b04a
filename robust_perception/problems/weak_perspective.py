"""The scaled rotation that projects centred 3D points best onto centred image points."""

import numpy as np

from robust_perception.compiled import kernel

_MAX_STEPS = 50
# Keeps the view off the axis of collinear points, along which they would need an endless scale.
_THICKENING = 1e-14


@kernel
def best_view(moments: np.ndarray, scaled: np.ndarray) -> None:
    """Fills the first three rows and columns of `scaled` with sR, from the 5x5 moments of u v X Y Z.

    For a viewing direction n, the turn and scale in the image have a closed form, which lowers the cost
    by a ratio of two quadratics in n. Dinkelbach's iteration finds the ratio's global maximum, as each of
    its steps maximises one quadratic on the sphere exactly.
    """
    u, v, shape = moments[0, 2:], moments[1, 2:], moments[2:, 2:]
    quadratic, axes, twist, view = np.empty((3, 3)), np.empty((3, 3)), np.empty(3), np.empty(3)
    size, reach = 1e-300, 1e-300
    for a in range(3):
        size, reach = size + shape[a, a] * (1 + _THICKENING), reach + u[a] ** 2 + v[a] ** 2
    for a in range(3):
        twist[a] = (u[a - 2] * v[a - 1] - u[a - 1] * v[a - 2]) / reach
    gain, seen, hidden = 0.0, size, 0.0
    for _ in range(_MAX_STEPS):
        for a in range(3):
            for b in range(3):
                quadratic[a, b] = gain * shape[a, b] / size - (u[a] * u[b] + v[a] * v[b]) / reach
        _diagonalise(quadratic, axes)
        _peak_on_sphere(quadratic, axes, twist, view)
        explained, seen, hidden = 1.0, size, 0.0
        for a in range(3):
            explained, hidden = explained + 2 * twist[a] * view[a], hidden + u[a] * view[a]
            for b in range(3):
                explained -= view[a] * view[b] * (u[a] * u[b] + v[a] * v[b]) / reach
                seen -= view[a] * view[b] * shape[a, b]
        earlier, gain = gain, explained * size / seen
        if not gain - earlier > 1e-13 * gain:
            break
    squared = 0.0
    for a in range(3):
        scaled[0, a] = (u[a] - hidden * view[a] + v[a - 2] * view[a - 1] - v[a - 1] * view[a - 2]) / seen
        squared += scaled[0, a] ** 2
    for a in range(3):
        b, c = (a + 1) % 3, (a + 2) % 3
        scaled[1, a] = view[b] * scaled[0, c] - view[c] * scaled[0, b]
        scaled[2, a] = np.sqrt(squared) * view[a]


@kernel
def _diagonalise(matrix: np.ndarray, axes: np.ndarray) -> None:
    """Jacobi's method on a symmetric 3x3 matrix of about unit size. The eigenvectors are rows of `axes`."""
    for a in range(9):
        axes[a // 3, a % 3] = a % 4 == 0
    for step in range(24):
        p, q, r = step % 3, (step + 1) % 3, (step + 2) % 3
        off = matrix[p, q]
        if abs(off) > 1e-18:
            half = (matrix[q, q] - matrix[p, p]) / 2
            tangent = off / (half + np.copysign(np.sqrt(half * half + off * off), half))
            cos = 1 / np.sqrt(1 + tangent * tangent)
            sin, first, second = tangent * cos, matrix[r, p], matrix[r, q]
            matrix[p, p], matrix[q, q] = matrix[p, p] - tangent * off, matrix[q, q] + tangent * off
            matrix[p, q] = matrix[q, p] = 0.0
            matrix[r, p] = matrix[p, r] = cos * first - sin * second
            matrix[r, q] = matrix[q, r] = sin * first + cos * second
            for a in range(3):
                first, second = axes[p, a], axes[q, a]
                axes[p, a], axes[q, a] = cos * first - sin * second, sin * first + cos * second


@kernel
def _peak_on_sphere(diagonal: np.ndarray, axes: np.ndarray, linear: np.ndarray, peak: np.ndarray) -> None:
    """The unit n that maximises a diagonalised quadratic plus 2 linear . n: the trust-region problem."""
    top = 0
    for a in range(3):
        top = a if diagonal[a, a] > diagonal[top, top] else top
    low = diagonal[top, top] - diagonal[top - 2, top - 2]
    middle = diagonal[top, top] - diagonal[top - 1, top - 1]
    p = q = r = x = y = z = squared = 0.0
    for a in range(3):
        p += axes[top - 2, a] * linear[a]
        q += axes[top - 1, a] * linear[a]
        r += axes[top, a] * linear[a]
    # Newton on 1 / |n| climbs to the multiplier from below, and never passes it.
    shift = max(abs(p) - low, abs(q) - middle, abs(r), 1e-100)
    for _ in range(_MAX_STEPS):
        x, y, z = p / (low + shift), q / (middle + shift), r / shift
        squared = x * x + y * y + z * z
        if squared <= 1 + 1e-15:
            break
        slope = x * x / (low + shift) + y * y / (middle + shift) + z * z / shift
        shift += (np.sqrt(squared) - 1) * squared / slope
    if squared < 1 - 1e-14:  # Two peaks tie, as the mirrored views of a flat shape do.
        z, squared = np.copysign(np.sqrt(1 - x * x - y * y), r), 1.0
    for a in range(3):
        peak[a] = (x * axes[top - 2, a] + y * axes[top - 1, a] + z * axes[top, a]) / np.sqrt(squared)


def three_point_views(image: np.ndarray, shape: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Both sR for each triangle that is not a line, from two sides: (m, 2, 2) and (m, 2, 3). And whose."""
    normals = np.cross(shape[:, 0], shape[:, 1])
    areas = np.linalg.norm(normals, axis=1)
    usable = np.flatnonzero((areas > 1e-9 * np.sum(shape**2, axis=(1, 2))) & image.any(axis=(1, 2)))
    image, shape, normals = image[usable], shape[usable], normals[usable] / areas[usable, None]
    duals = np.stack([np.cross(shape[:, 1], normals), np.cross(normals, shape[:, 0])], axis=1)
    flat = np.einsum('mk,mkj->mj', image[:, :, 0] + 1j * image[:, :, 1], duals) / areas[usable, None]
    # The two rows of sR are orthogonal and equally long just if, as one complex row, its square is zero.
    rise = np.sqrt(-np.sum(flat**2, axis=1, keepdims=True)) * normals
    rows = np.concatenate([flat + rise, flat - rise])
    third = np.cross(rows.real, rows.imag) / np.linalg.norm(rows.real, axis=1, keepdims=True)
    return np.stack([rows.real, rows.imag, third], axis=1), np.tile(usable, 2)
