"""Rigid motions inside kernels. A twist is (x, y, z, rotation vector), and `axes` picks those in use."""

import numpy as np

from robust_perception.compiled import kernel

PLANAR, SPATIAL = np.array([0, 1, 5]), np.arange(6)
# Below this angle the closed forms lose more digits than their limits do.
SMALL_ANGLE = 0.02


@kernel
def multiply(left: np.ndarray, right: np.ndarray, product: np.ndarray) -> None:
    for a in range(product.shape[0]):
        for b in range(product.shape[1]):
            total = 0.0
            for k in range(len(right)):
                total += left[a, k] * right[k, b]
            product[a, b] = total


@kernel
def between(first: np.ndarray, second: np.ndarray, relative: np.ndarray) -> None:
    """The top three rows of the second pose in the frame of the first."""
    for a in range(3):
        for b in range(3):
            relative[a, b] = (
                first[0, a] * second[0, b] + first[1, a] * second[1, b] + first[2, a] * second[2, b]
            )
        relative[a, 3] = 0.0
        for k in range(3):
            relative[a, 3] += first[k, a] * (second[k, 3] - first[k, 3])


@kernel
def logarithm(pose: np.ndarray, twist: np.ndarray) -> float:
    """Returns the angle."""
    trace = pose[0, 0] + pose[1, 1] + pose[2, 2]
    x, y, z, w = pose[2, 1] - pose[1, 2], pose[0, 2] - pose[2, 0], pose[1, 0] - pose[0, 1], 1 + trace
    if trace < 0:  # Near a half turn, the quaternion is read from its largest component's column.
        k = 0 if pose[0, 0] >= max(pose[1, 1], pose[2, 2]) else 1 if pose[1, 1] >= pose[2, 2] else 2
        w = x if k == 0 else y if k == 1 else z
        for a in range(3):
            twist[a] = (pose[a, k] + pose[k, a] + (1 - trace) * (a == k)) * (1 if w >= 0 else -1)
        x, y, z, w = twist[0], twist[1], twist[2], abs(w)
    length = np.sqrt(x * x + y * y + z * z)
    angle = 2 * np.arctan2(length, w)
    factor = angle / length if length > 0 else 0.0
    twist[3], twist[4], twist[5] = x * factor, y * factor, z * factor
    second = 1 / 12 + angle**2 / 720 if angle < SMALL_ANGLE else (1 - angle / 2 * w / length) / angle**2
    twist[0], twist[1], twist[2] = _turned(twist, pose[0, 3], pose[1, 3], pose[2, 3], -0.5, second)
    return angle


@kernel
def exponential(twist: np.ndarray, pose: np.ndarray) -> None:
    squared = twist[3] ** 2 + twist[4] ** 2 + twist[5] ** 2
    angle = max(np.sqrt(squared), 1e-100)
    sine, versine = np.sin(angle) / angle, 2 * (np.sin(angle / 2) / angle) ** 2
    third = 1 / 6 - squared / 120 if angle < SMALL_ANGLE else (1 - sine) / squared
    for b in range(3):
        x, y, z = 1.0 * (b == 0), 1.0 * (b == 1), 1.0 * (b == 2)
        pose[0, b], pose[1, b], pose[2, b] = _turned(twist, x, y, z, sine, versine)
    pose[0, 3], pose[1, 3], pose[2, 3] = _turned(twist, twist[0], twist[1], twist[2], versine, third)


@kernel
def _turned(
    twist: np.ndarray, x: float, y: float, z: float, once: float, twice: float
) -> tuple[float, float, float]:
    """The vector, plus multiples of its first and second cross product with the twist's rotation."""
    p, q, r = twist[3], twist[4], twist[5]
    u, v, w = q * z - r * y, r * x - p * z, p * y - q * x
    return (
        x + once * u + twice * (q * w - r * v),
        y + once * v + twice * (r * u - p * w),
        z + once * w + twice * (p * v - q * u),
    )


@kernel
def adjoint(pose: np.ndarray, axes: np.ndarray, matrix: np.ndarray) -> None:
    """Carries a twist from the pose's own frame to its parent's."""
    for a in range(len(axes)):
        for b in range(len(axes)):
            i, j = axes[a], axes[b]
            if (i < 3) == (j < 3):
                matrix[a, b] = pose[i % 3, j % 3]
            elif i < 3:
                u, v = (i + 1) % 3, (i + 2) % 3
                matrix[a, b] = pose[u, 3] * pose[v, j - 3] - pose[v, 3] * pose[u, j - 3]
            else:
                matrix[a, b] = 0.0


@kernel
def logarithm_derivative(twist: np.ndarray, angle: float, scratch: np.ndarray, matrix: np.ndarray) -> None:
    """The inverse right Jacobian, a polynomial in the twist's bracket (Bullo and Murray, 1995)."""
    bracket, squared, size = scratch[0], scratch[1], 6
    for a in range(size):
        for b in range(size):
            i, j = a % 3, b % 3
            bracket[a, b] = 0.0
            if i != j and (a < 3 or b >= 3):
                component = 3 - i - j + (3 if (a < 3) == (b < 3) else 0)
                bracket[a, b] = twist[component] if (i - j) % 3 == 1 else -twist[component]
    second, fourth = 1 / 12, -1 / 720
    if angle >= SMALL_ANGLE:
        alpha, beta = angle / 2 / np.tan(angle / 2), (angle / 2 / np.sin(angle / 2)) ** 2
        second = (2 * (1 - alpha) + (alpha - beta) / 2) / angle**2
        fourth = (1 - alpha + (alpha - beta) / 2) / angle**4
    multiply(bracket, bracket, squared)
    multiply(squared, squared, matrix)
    for a in range(size):
        for b in range(size):
            matrix[a, b] = (a == b) + bracket[a, b] / 2 + second * squared[a, b] + fourth * matrix[a, b]
