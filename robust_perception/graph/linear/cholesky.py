"""A sparse Cholesky factorisation in blocks of 3 or 6, one block row a pose.

docs/benchmarks.md compares it with the libraries, which work one scalar at a time.
"""

import numpy as np

from robust_perception.compiled import kernel
from robust_perception.graph.linear import blocks
from robust_perception.graph.linear.ordering import Pattern
from robust_perception.graph.linear.panels import panel_end, subtract_panel
from robust_perception.graph.linear.symmetric import invert_root, log_determinant


class Factor:
    """The upper factor of the sum of JᵀJ over edges, each of whose J has a block for either end.

    The poses in `anchors` are held still. An edge outside the pattern adds to the diagonal alone.
    A diagonal block is kept as the inverse of its transpose.
    """

    def __init__(
        self,
        pattern: Pattern,
        edges: np.ndarray,
        jacobians: np.ndarray,
        anchors: np.ndarray,
        spare: 'Factor | None' = None,
    ) -> None:
        """`spare` has the same pattern and is not needed any more. Its memory is taken."""
        size = jacobians.shape[-1]
        self._pattern = pattern
        self._blocks: np.ndarray = (
            spare._blocks if spare else blocks.aligned_empty(len(pattern.poses), size, size)
        )
        self._blocks.fill(0.0)
        _assemble(pattern.starts, pattern.poses, pattern.place, edges, jacobians, self._blocks)
        self.springs = _hold(self._blocks, pattern.starts[pattern.place[anchors]])
        _factorise(pattern.starts, pattern.poses, pattern.place, self._blocks)

    @property
    def log_volume(self) -> float:
        """Half the logarithm of the determinant, without the anchors."""
        return float(
            -log_determinant(self._blocks, self._pattern.starts[:-1]) - np.log(self.springs).sum() / 2
        )

    @property
    def nbytes(self) -> int:
        return self._blocks.nbytes

    def solve_in_place(self, right: np.ndarray) -> np.ndarray:
        """For contiguous right-hand sides of shape (poses, block size, columns), which it returns."""
        _substitute(self._pattern.starts, self._pattern.poses, self._blocks, right)
        return right


@kernel
def _hold(values: np.ndarray, diagonals: np.ndarray) -> np.ndarray:
    """Edges say nothing about where a whole part lies, so a spring of any strength holds it exactly."""
    springs = np.zeros((len(diagonals), values.shape[1]))
    for k in range(len(diagonals)):
        for a in range(values.shape[1]):
            springs[k, a] = values[diagonals[k], a, a] + 1
            values[diagonals[k], a, a] += springs[k, a]
    return springs


@kernel
def _assemble(
    starts: np.ndarray,
    poses: np.ndarray,
    place: np.ndarray,
    edges: np.ndarray,
    jacobians: np.ndarray,
    values: np.ndarray,
) -> None:
    for edge in range(len(edges)):
        early = int(place[edges[edge, 1]] < place[edges[edge, 0]])
        row, column = place[edges[edge, early]], place[edges[edge, 1 - early]]
        low, high = starts[row], starts[row + 1]
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (middle, high) if place[poses[middle]] <= column else (low, middle)
        first, second = 2 * edge + early, 2 * edge + 1 - early
        terms = (starts[row], first, first), (starts[column], second, second), (low, first, second)
        for term in range(3 if place[poses[low]] == column else 2):
            entry, left, right = terms[term]
            blocks.add_transposed(values, entry, jacobians, left, jacobians, right)


@kernel
def _factorise(starts: np.ndarray, poses: np.ndarray, place: np.ndarray, values: np.ndarray) -> None:
    """Each finished row waits in the list of the next pose whose row it has to update.

    The rows of a panel do so only among themselves, and update the later rows together.
    """
    count, size = len(starts) - 1, values.shape[1]
    waiting, behind = np.full(count, -1), np.full(count, -1)
    cursor, slot = np.zeros(count, np.int64), np.zeros(count, np.int64)
    original = np.zeros((count, size))
    for row in range(count):
        for a in range(size):
            original[row, a] = values[starts[row], a, a]
    top, bottom = 0, -1
    for row in range(count):
        if row > bottom:
            top, bottom = row, panel_end(starts, poses, row)
        diagonal, end = starts[row], starts[row + 1]
        for entry in range(diagonal, end):
            slot[poses[entry]] = entry

        other = waiting[poses[diagonal]]
        while other >= 0:
            first, last, following = cursor[other], starts[other + 1], behind[other]
            for entry in range(first, last):
                blocks.subtract_transposed(
                    values, slot[poses[np.uint64(entry)]], values, first, values, entry
                )
            if first + 1 < last and (other < top or place[poses[first + 1]] <= bottom):
                cursor[other] = first + 1
                behind[other], waiting[poses[first + 1]] = waiting[poses[first + 1]], other
            other = following

        invert_root(values, diagonal, original, row)
        for entry in range(diagonal + 1, end):
            blocks.multiply(values, entry, values, diagonal, values, entry)
        if top < row == bottom:
            subtract_panel(starts, poses, place, values, top, bottom, slot)
        elif diagonal + 1 < end:
            cursor[row] = diagonal + 1
            behind[row], waiting[poses[diagonal + 1]] = waiting[poses[diagonal + 1]], row


@kernel
def _substitute(starts: np.ndarray, poses: np.ndarray, values: np.ndarray, right: np.ndarray) -> None:
    count = len(starts) - 1
    for row in range(count):
        diagonal, pose = starts[row], poses[starts[row]]
        blocks.multiply(right, pose, values, diagonal, right, pose)
        for entry in range(diagonal + 1, starts[row + 1]):
            blocks.subtract_transposed(right, poses[entry], values, entry, right, pose)
    for row in range(count - 1, -1, -1):
        diagonal, pose = starts[row], poses[starts[row]]
        for entry in range(diagonal + 1, starts[row + 1]):
            blocks.subtract(right, pose, values, entry, right, poses[entry])
        blocks.multiply_transposed(right, pose, values, diagonal, right, pose)
