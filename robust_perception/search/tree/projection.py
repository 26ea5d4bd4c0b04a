"""The subproblem of every node: a model that fits a set of rows, or a few of them that no model fits.

This is Goldfarb and Idnani's dual method, which projects a point on the rows' convex sets, one tangent
plane at a time. Its objective is strictly convex, so it is never unbounded, needs no full rank and does
not cycle. After more rows are added it goes on from where it was.
"""

import numpy as np

from robust_perception.compiled import kernel
from robust_perception.search.tree.cones import Cones, measure
from robust_perception.search.tree.exchange import COSINE, MULTIPLIER, ROW, SINE, Basis, enter

FITS, CONFLICT, UNDECIDED = range(3)
TOLERANCE = 1e-9
"""By how much a row that fits may exceed its room, as a share of its bound."""
# A proof must cancel each column to this share of its size, however small that is beside the others.
_CANCELLED = 1e-8
_ROUNDING = 1e-15
_STEPS_PER_UNKNOWN = 100


@kernel
def project(cones: Cones, room: np.ndarray, urgency: np.ndarray, basis: Basis) -> int:
    """Move the point until no row exceeds its bound by more than its `room` and the tolerance.

    Rows of no urgency are left out, and those of most are served first.
    """
    parts, values, planes, normal = cones.parts, basis.values, basis.planes, basis.normal
    for _ in range(_STEPS_PER_UNKNOWN * len(planes)):
        basis.tally[1] += 1
        measure(parts, basis.point, values)
        worst, most = -1, 0.0
        for i in range(len(room)):
            score = (values[3, i] - room[i] - TOLERANCE) * urgency[i]
            if score > most:
                worst, most = i, score
        if worst < 0:
            return FITS
        u, v, new = values[0, worst], values[1, worst], basis.tally[0]
        length = np.sqrt(u * u + v * v) + 1e-300
        planes[new, ROW], planes[new, COSINE], planes[new, SINE] = worst, u / length, v / length
        for k in range(len(normal)):
            normal[k] = _tangent(parts, worst, k, u / length, v / length)[0]
        if not enter(basis, values[3, worst] - room[worst]):
            return CONFLICT if excess(cones, room, basis) > 0 else UNDECIDED
    return UNDECIDED


@kernel
def _tangent(parts: np.ndarray, row: int, k: int, cosine: float, sine: float) -> tuple[float, float]:
    """Entry k of a plane that touches the row's set, and the size of its terms."""
    u = cosine * parts[0, k, row]
    v, w = 0.0, 1.0 * (k == parts.shape[1] - 1)
    if len(parts) > 1:
        v, w = sine * parts[1, k, row], parts[2, k, row]
    return u + v - w, abs(u) + abs(v) + abs(w)


@kernel
def excess(cones: Cones, room: np.ndarray, basis: Basis) -> float:
    """Farkas's check of a conflict, on the rows as given: by how much its planes miss each other.

    The multipliers must cancel the normals. What rounding could explain is taken off.
    """
    planes, size, margin = basis.planes, len(basis.point), 0.0
    for k in range(size):
        entry, total, terms = 0.0, 0.0, 0.0
        for a in range(size):
            entry += cones.to_given[k, a] * basis.point[a]
        for j in range(basis.tally[0]):
            row, multiplier = int(planes[j, ROW]), planes[j, MULTIPLIER]
            if not multiplier >= 0:
                return 0.0
            value, magnitude = _tangent(cones.given, row, k, planes[j, COSINE], planes[j, SINE])
            total += multiplier * (value - room[row] * (k == size - 1))
            terms += multiplier * magnitude
        if k < size - 1 and not abs(total) <= _CANCELLED * terms:
            return 0.0
        margin += total * entry - _ROUNDING * terms * abs(entry)
    return margin
