"""A sparse Cholesky factorisation in blocks of 3 or 6, one block row a pose.

docs/benchmarks.md compares it with the libraries, which work one scalar at a time.
"""

import numpy as np
from numba import uint64
from scipy.sparse import coo_matrix
from scipy.sparse.linalg import spilu

from robust_perception.compiled import inlined, kernel

# A pivot that rounding has eaten is put back at this share of its diagonal entry.
_LEAST_PIVOT = 1e-15
_STALE = 1.1


class Pattern:
    """The analysis of one sparsity pattern, which serves every matrix that has it."""

    _ordered_pairs: int
    _ordered_work: float

    def __init__(self, count: int, pairs: np.ndarray, like: 'Pattern | None' = None) -> None:
        """The order of elimination is taken from `like`, if it still serves about as well."""
        if like is not None and len(pairs) <= _STALE * like._ordered_pairs:
            self._analyse(pairs, like.place)
            self._ordered_pairs, self._ordered_work = like._ordered_pairs, like._ordered_work
            if self.work <= _STALE * like._ordered_work:
                return
        self._analyse(pairs, _minimum_degree(count, pairs))
        self._ordered_pairs, self._ordered_work = len(pairs), self.work

    def _analyse(self, pairs: np.ndarray, place: np.ndarray) -> None:
        self.place = place
        """Where each block row stands in the order of elimination."""
        placed, count = place[pairs], len(place)
        lower = coo_matrix((np.ones(len(pairs)), (placed.max(axis=1), placed.min(axis=1))), (count, count))
        lower = lower.tocsr()
        self.starts, self.rows = _fill(lower.indptr.astype(np.int64), lower.indices.astype(np.int64))
        self.poses = np.argsort(place)[self.rows]
        """`rows`, in the caller's numbering."""

    @property
    def work(self) -> float:
        """The number of block products in one factorisation."""
        return float(np.sum(np.diff(self.starts) ** 2.0) / 2)


class Factor:
    """Of the sum of JᵀJ over edges, each of whose J has a block for either end.

    The poses in `anchors` are held still. An edge outside the pattern adds to the diagonal alone.
    """

    def __init__(
        self, pattern: Pattern, edges: np.ndarray, jacobians: np.ndarray, anchors: np.ndarray
    ) -> None:
        self._pattern, self._size = pattern, jacobians.shape[-1]
        self._values = _assemble(pattern.starts, pattern.rows, pattern.place[edges], jacobians)
        # Edges say nothing about where a whole part lies, so a spring of any strength holds it exactly.
        held = self._diagonal()[pattern.place[anchors]]
        self.springs = self._values[held] + 1
        self._values[held] += self.springs
        _factorise(pattern.starts, pattern.rows, self._values, self._size)

    @property
    def log_volume(self) -> float:
        """Half the logarithm of the determinant, without the anchors."""
        return float(np.log(self._values[self._diagonal()]).sum() - np.log(self.springs).sum() / 2)

    def _diagonal(self) -> np.ndarray:
        starts, size = self._pattern.starts[:, None], self._size
        return starts[:-1] * size**2 + np.arange(size) * (np.diff(starts, axis=0) * size + 1)

    def solve(self, right: np.ndarray) -> np.ndarray:
        """For right-hand sides of shape (poses, block size, columns)."""
        pattern, result = self._pattern, np.array(right, float, order='C')
        _substitute(pattern.starts, pattern.poses, self._values, self._size, result.ravel(), right.shape[2])
        return result


def _minimum_degree(count: int, pairs: np.ndarray) -> np.ndarray:
    """SuperLU's ordering, got from an incomplete factorisation that drops everything."""
    diagonal = np.arange(count)
    rows, columns = np.append(pairs.ravel(), diagonal), np.append(pairs[:, ::-1].ravel(), diagonal)
    values = np.where(rows == columns, 1.0, 1e-30)
    matrix = coo_matrix((values, (rows, columns)), (count, count)).tocsc()
    options = {'SymmetricMode': True, 'Equil': False}
    factor = spilu(matrix, 0.5, 1, permc_spec='MMD_AT_PLUS_A', diag_pivot_thresh=0, options=options)
    return factor.perm_c.astype(np.int64)


@kernel
def _fill(row_starts: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each block column's rows in the factor, ascending from the diagonal. One pass counts, one fills."""
    count = len(row_starts) - 1
    parent, seen = np.full(count, -1), np.full(count, -1)
    starts, filled, rows = np.zeros(count + 1, np.int64), np.zeros(count, np.int64), np.zeros(0, np.int64)
    for filling in range(2):
        for row in range(count):
            seen[row] = row
            if filling:
                rows[starts[row]] = row
            filled[row] = 1
            for entry in range(row_starts[row], row_starts[row + 1]):
                column = columns[entry]
                while seen[column] != row:
                    seen[column] = row
                    if filling:
                        rows[starts[column] + filled[column]] = row
                    filled[column] += 1
                    if parent[column] < 0:
                        parent[column] = row
                    column = parent[column]
        if not filling:
            for column in range(count):
                starts[column + 1] = starts[column] + filled[column]
            rows = np.zeros(starts[count], np.int64)
    return starts, rows


@kernel
def _assemble(starts: np.ndarray, rows: np.ndarray, edges: np.ndarray, jacobians: np.ndarray) -> np.ndarray:
    """A block column is stored as its scalar columns, one after the other, so that loops run long."""
    size = jacobians.shape[-1]
    values = np.zeros(len(rows) * size * size)
    for edge in range(len(edges)):
        for left in range(2):
            for right in range(2):
                column, row = edges[edge, left], edges[edge, right]
                low, high = starts[column], starts[column + 1]
                height = (high - low) * size
                while high - low > 1:
                    middle = (low + high) // 2
                    low, high = (middle, high) if rows[middle] <= row else (low, middle)
                if rows[low] != row:
                    continue
                corner = starts[column] * size * size + (low - starts[column]) * size
                for a in range(size):
                    for b in range(size):
                        total = 0.0
                        for k in range(size):
                            total += jacobians[edge, left, k, a] * jacobians[edge, right, k, b]
                        values[corner + a * height + b] += total
    return values


@inlined
def _subtract_three(
    target: np.ndarray,
    at: int,
    source: np.ndarray,
    start: int,
    stride: int,
    length: int,
    factors: tuple[float, float, float],
) -> None:
    """Take three scaled stretches of `source` from one of `target`. Unsigned indices let it vectorise."""
    first, second, third = uint64(start), uint64(start + stride), uint64(start + 2 * stride)
    for k in range(uint64(length)):
        target[uint64(at) + k] -= (
            factors[0] * source[first + k] + factors[1] * source[second + k] + factors[2] * source[third + k]
        )


@kernel
def _factorise(starts: np.ndarray, rows: np.ndarray, values: np.ndarray, size: int) -> None:
    """Left-looking: each column waits in the list of the next row that it has to update."""
    count = len(starts) - 1
    waiting, behind = np.full(count, -1), np.full(count, -1)
    cursor, slot = np.zeros(count, np.int64), np.zeros(count, np.int64)
    panel, floors = np.zeros(count * size * size), np.zeros(size)
    for column in range(count):
        base, height = starts[column] * size * size, (starts[column + 1] - starts[column]) * size
        for entry in range(starts[column], starts[column + 1]):
            slot[rows[entry]] = entry - starts[column]
        for k in range(height * size):
            panel[k] = values[base + k]
        for a in range(size):
            floors[a] = max(_LEAST_PIVOT * panel[a * height + a], 1e-300)

        other = waiting[column]
        while other >= 0:
            end, following = starts[other + 1], behind[other]
            stride = (end - starts[other]) * size
            origin = starts[other] * size * size - starts[other] * size
            first = cursor[other]
            while first < end:
                last = first + 1
                while last < end and slot[rows[last]] - slot[rows[first]] == last - first:
                    last += 1
                for b in range(0, size, 3):
                    start, length = origin + b * stride + first * size, (last - first) * size
                    for a in range(size):
                        top = origin + b * stride + cursor[other] * size + a
                        factors = values[top], values[top + stride], values[top + 2 * stride]
                        at = a * height + slot[rows[first]] * size
                        _subtract_three(panel, at, values, start, stride, length, factors)
                first = last
            cursor[other] += 1
            if cursor[other] < end:
                behind[other], waiting[rows[cursor[other]]] = waiting[rows[cursor[other]]], other
            other = following

        for a in range(size):
            for b in range(a):
                factor = values[base + b * height + a]
                for k in range(a, height):
                    panel[a * height + k] -= factor * values[base + b * height + k]
            pivot = np.sqrt(max(abs(panel[a * height + a]), floors[a]))
            for k in range(a + 1, height):
                values[base + a * height + k] = panel[a * height + k] / pivot
            values[base + a * height + a] = pivot
        cursor[column] = starts[column] + 1
        if height > size:
            behind[column], waiting[rows[cursor[column]]] = waiting[rows[cursor[column]]], column


@kernel
def _substitute(
    starts: np.ndarray, poses: np.ndarray, values: np.ndarray, size: int, right: np.ndarray, width: int
) -> None:
    """Forwards and then backwards, in place. `own` keeps a stretch apart from those it is combined with."""
    count, own = len(starts) - 1, np.zeros(size * width)
    for step in range(2 * count):
        forwards = step < count
        column = step if forwards else 2 * count - 1 - step
        base, height = starts[column] * size * size, (starts[column + 1] - starts[column]) * size
        here = uint64(poses[starts[column]] * size * width)
        for k in range(uint64(size * width)):
            own[k] = right[here + k]
        if forwards:
            _solve_triangle(values, base, 1, height, own, size, width, 0)
        for entry in range(starts[column] + 1, starts[column + 1]):
            corner, there = base + (entry - starts[column]) * size, poses[entry] * size * width
            for a in range(size):
                for b in range(0, size, 3):
                    if forwards:
                        top = corner + b * height + a
                        factors = values[top], values[top + height], values[top + 2 * height]
                        _subtract_three(right, there + a * width, own, b * width, width, width, factors)
                    else:
                        top = corner + a * height + b
                        factors = values[top], values[top + 1], values[top + 2]
                        _subtract_three(own, a * width, right, there + b * width, width, width, factors)
        if not forwards:
            _solve_triangle(values, base, height, 1, own, size, width, size - 1)
        for k in range(uint64(size * width)):
            right[here + k] = own[k]


@inlined
def _solve_triangle(
    values: np.ndarray, base: int, down: int, across: int, own: np.ndarray, size: int, width: int, first: int
) -> None:
    """With a diagonal block, or with its transpose from the last row up."""
    for step in range(size):
        a = abs(first - step)
        for earlier in range(step):
            b = abs(first - earlier)
            factor = values[base + a * down + b * across]
            for k in range(uint64(width)):
                own[uint64(a * width) + k] -= factor * own[uint64(b * width) + k]
        inverse = 1 / values[base + a * (down + across)]
        for k in range(uint64(width)):
            own[uint64(a * width) + k] *= inverse
