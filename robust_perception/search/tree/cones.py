"""Rows as convex sets of models: slabs for a linear residual, cones for a quasiconvex one."""

from typing import NamedTuple

import numpy as np

from robust_perception.compiled import kernel

_WHITENINGS, _WHITENED_ROWS = 4, 1000
_LEAST_SINGULAR_VALUE = 1e-13


class Cones(NamedTuple):
    """Row i holds a model z = (x, 1) if |u z| <= 1, or with three parts, if hypot(u z, v z) <= w z."""

    parts: np.ndarray
    """(1 or 3, unknowns + 1, rows), in coordinates where a unit step moves a row by about its bound."""
    given: np.ndarray
    """The same in the model's own coordinates."""
    to_given: np.ndarray


def conditioned(given: np.ndarray, origin: np.ndarray) -> Cones:
    """Centre (rows, parts, unknowns + 1) on a model, and whiten them as Tyler does, robustly."""
    dims = len(origin)
    if given.shape[1] > 1:  # A cone has no scale of its own, and one camera may be far nearer than another.
        depths = np.abs(given[:, 2] @ np.append(origin, 1))
        given = given / np.maximum(depths, 0.1 * np.median(depths) or 1.0)[:, None, None]
    normals = given[:, :2, :dims].reshape(-1, dims)
    normals = normals[normals.any(axis=1)]
    axes = np.diag([1 / np.median(np.abs(each[each != 0])) if each.any() else 1.0 for each in normals.T])
    normals = normals[:: len(normals) // _WHITENED_ROWS | 1]  # An odd stride meets both errors of a cone.
    for _ in range(_WHITENINGS * bool(len(normals))):
        lengths = np.maximum(np.linalg.norm(normals @ axes, axis=1, keepdims=True), 1e-100)
        _, values, turn = np.linalg.svd(np.linalg.qr(normals @ axes / lengths, mode='r'))
        values = np.pad(values, (0, dims - len(values))) / values[0]
        axes = axes @ turn.T / np.where(values > _LEAST_SINGULAR_VALUE, values, 1.0)
        axes /= np.median(np.linalg.norm(normals @ axes, axis=1)) or 1.0
    to_given = np.eye(dims + 1)
    to_given[:dims, :dims], to_given[:dims, dims] = axes, origin
    parts, given = (np.ascontiguousarray(each.transpose(1, 2, 0)) for each in (given @ to_given, given))
    return Cones(parts, given, to_given)


@kernel
def measure(parts: np.ndarray, point: np.ndarray, values: np.ndarray) -> None:
    count, last = parts.shape[2], len(point) - 1
    for p in range(len(parts)):
        for i in range(count):
            values[p, i] = parts[p, last, i]
        for k in range(last):
            entry = point[k]
            for i in range(count):
                values[p, i] += entry * parts[p, k, i]
    if len(parts) == 1:
        for i in range(count):
            values[3, i] = abs(values[0, i]) - 1
    else:
        for i in range(count):
            values[3, i] = np.sqrt(values[0, i] ** 2 + values[1, i] ** 2) - values[2, i]
