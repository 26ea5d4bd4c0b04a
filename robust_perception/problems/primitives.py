"""Distances from moved points to points, lines and planes, and the poses that minimise them.

A row is a source point, a point of its primitive, a unit direction and the primitive's kind.
"""

import numpy as np

from robust_perception.compiled import kernel, vectorised
from robust_perception.problems.algebra import entries_of
from robust_perception.problems.rotation_form import minima

POINT, LINE, PLANE = 0, 1, 2
KINDS = {'point': POINT, 'line': LINE, 'plane': PLANE}

# A pivot below this share of the total weight is a direction of translation that the rows leave free.
_LEAST_PIVOT = 1e-12


def projectors(rows: np.ndarray) -> np.ndarray:
    """For each row, the 3x3 projection onto the directions in which its primitive holds a point."""
    kinds, along = rows[:, 9, None, None], rows[:, 6:9, None] * rows[:, None, 6:9]
    return np.where(kinds == PLANE, along, np.eye(3) - (kinds == LINE) * along)


@vectorised
def squared_distances(columns: np.ndarray, poses: np.ndarray) -> np.ndarray:
    """A line for each pose. The rows come transposed."""
    table = np.empty((len(poses), columns.shape[1]))
    for m in range(len(poses)):
        r, tx, ty, tz = entries_of(poses[m]), poses[m, 0, 3], poses[m, 1, 3], poses[m, 2, 3]
        for i in range(columns.shape[1]):
            u, v, w = columns[0, i], columns[1, i], columns[2, i]
            dx, dy, dz, kind = columns[6, i], columns[7, i], columns[8, i], columns[9, i]
            x = r[0] * u + r[1] * v + r[2] * w + tx - columns[3, i]
            y = r[3] * u + r[4] * v + r[5] * w + ty - columns[4, i]
            z = r[6] * u + r[7] * v + r[8] * w + tz - columns[5, i]
            along = x * dx + y * dy + z * dz
            slide = along if kind == LINE else 0.0
            across = (x - slide * dx) ** 2 + (y - slide * dy) ** 2 + (z - slide * dz) ** 2
            table[m, i] = along * along if kind == PLANE else across
    return table


@kernel
def reduced_form(rows: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The weighted cost as a 13x13 form in (R row by row, 1, t), and the two centres that t joins.

    t is eliminated: the first ten rows and columns are the cost at the best t, and the last three rows
    give that t by substitution. Only the lower triangle of those is filled.
    """
    centres, total = np.zeros(6), 1e-300
    for i in range(len(rows)):
        total += weights[i]
        for a in range(6):
            centres[a] += weights[i] * rows[i, a]
    for a in range(6):
        centres[a] /= total

    form, point, moments = np.zeros((13, 13)), np.ones(4), np.zeros((3, 3, 4, 4))
    for i in range(len(rows)):
        if weights[i] > 0:
            whole = 0.0 if rows[i, 9] == PLANE else weights[i]
            along = 0.0 if rows[i, 9] == POINT else weights[i] - 2 * whole
            height = 0.0
            for a in range(3):
                point[a] = rows[i, a] - centres[a]
                height += rows[i, 6 + a] * (rows[i, 3 + a] - centres[3 + a])
            for a in range(3):
                pull = whole * (rows[i, 3 + a] - centres[3 + a]) + along * height * rows[i, 6 + a]
                form[9, 9] += pull * (rows[i, 3 + a] - centres[3 + a])
                form[10 + a, 9] -= pull
                for j in range(3):
                    form[9, 3 * a + j] -= pull * point[j]
                for b in range(a + 1):
                    entry = along * rows[i, 6 + a] * rows[i, 6 + b] + (whole if a == b else 0.0)
                    for j in range(4):
                        for k in range(4):
                            moments[a, b, j, k] += entry * point[j] * point[k]
    for a in range(12):
        for b in range(12):
            row, column = 3 * (a // 4) + a % 4, 3 * (b // 4) + b % 4
            row, column = 10 + a // 4 if a % 4 == 3 else row, 10 + b // 4 if b % 4 == 3 else column
            form[row, column] = moments[max(a, b) // 4, min(a, b) // 4, a % 4, b % 4]

    for last in range(12, 9, -1):
        pivot = form[last, last] if form[last, last] > _LEAST_PIVOT * total else np.inf
        for a in range(last - 1, -1, -1):
            for b in range(a + 1):
                form[a, b] -= form[last, a] / pivot * form[last, b]
            form[last, a] /= pivot
    for a in range(10):
        for b in range(a):
            form[b, a] = form[a, b]
    return form, centres


@kernel
def local_poses(rows: np.ndarray, weights: np.ndarray, starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct minima that these rotations lead to, the best first, and their costs less a constant."""
    form, centres = reduced_form(rows, weights)
    rotations, costs, values = np.empty(starts.shape), np.empty(len(starts)), np.ones(13)
    count = minima(form, starts, rotations, costs)
    poses = np.zeros((count, 4, 4))
    for m in range(count):
        for a in range(9):
            values[a] = poses[m, a // 3, a % 3] = rotations[m, a]
        for a in range(3):
            shift = 0.0
            for b in range(10 + a):
                shift -= form[10 + a, b] * values[b]
            values[10 + a] = shift
            for b in range(3):
                shift -= poses[m, a, b] * centres[b]
            poses[m, a, 3] = shift + centres[3 + a]
        poses[m, 3, 3] = 1.0
    return poses, costs[:count]
