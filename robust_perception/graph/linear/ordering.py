"""The order in which a Cholesky factorisation takes the poses, and the blocks that it then fills.

The quotient graph and its approximate degrees follow Amestoy, Davis and Duff, 1996, and the choice by
approximate mean fill Rothberg and Eisenstat, 1998. Unlike a library's ordering, it gives up at a stated size.
"""

import numpy as np
from numba import int64

from robust_perception.compiled import inlined, kernel
from robust_perception.graph.linear.dissection import separators

_FIRST_ROOM = 16
_KEYS = 4096
# A second ordering costs about as much as it saves where a factorisation takes so many products an entry.
_WORTH_DISSECTING = 250


class Pattern:
    """The analysis of one sparsity pattern, which serves every matrix that has it."""

    def __init__(self, order: np.ndarray, starts: np.ndarray, poses: np.ndarray) -> None:
        self.place = _postorder(order, starts, poses)
        self.order, self.starts = _sort_rows(self.place, starts, poses)
        self.poses = poses
        """The k-th pose to go, `order[k]`, has a block with each of `poses[starts[k]:starts[k + 1]]`.
        Those are in the same order, so the first is itself."""

    @classmethod
    def within(cls, count: int, pairs: np.ndarray, most_blocks: int) -> 'Pattern | None':
        """None if the factor would have more blocks than that."""
        greedy = cls._ordered(pairs, np.zeros(count, np.bool_), most_blocks)
        if greedy is None or greedy.work < _WORTH_DISSECTING * (count + len(pairs)):
            return greedy
        dissected = cls._ordered(pairs, separators(*_adjacency(count, pairs)), len(greedy.poses))
        return dissected if dissected and dissected.work < greedy.work else greedy

    @classmethod
    def _ordered(cls, pairs: np.ndarray, late: np.ndarray, most_blocks: int) -> 'Pattern | None':
        count = len(late)
        room = _FIRST_ROOM * (count + len(pairs))
        while True:
            poses = np.empty(min(room, most_blocks) + count, np.uint32)
            order, starts, needed = _eliminate(*_adjacency(count, pairs), late, poses)
            if needed > most_blocks:
                return None
            if len(order) == count:
                return cls(order, starts, poses[:needed].copy())
            room = 4 * needed

    @property
    def work(self) -> float:
        """The number of block products in one factorisation."""
        return float(np.sum(np.diff(self.starts) ** 2.0) / 2)


@kernel
def _adjacency(count: int, pairs: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each pose's neighbours are `links[firsts[pose]:lasts[pose]]`."""
    firsts, lasts = np.zeros(count + 1, np.int64), np.zeros(count, np.int64)
    links = np.empty(2 * len(pairs), np.uint32)
    for pair in range(len(pairs)):
        for end in range(2):
            firsts[pairs[pair, end] + 1] += 1
    for pose in range(count):
        firsts[pose + 1] += firsts[pose]
        lasts[pose] = firsts[pose]
    for pair in range(len(pairs)):
        for end in range(2):
            links[lasts[pairs[pair, end]]] = pairs[pair, 1 - end]
            lasts[pairs[pair, end]] += 1
    return firsts, lasts, links


@inlined
def _enqueue(queue: np.ndarray, pose: int, head: int) -> None:
    """A row of `queue` holds the next and the previous row of a ring. The rings' heads follow the poses."""
    queue[pose, 0], queue[pose, 1] = queue[head, 0], head
    queue[queue[head, 0], 1] = pose
    queue[head, 0] = pose


@inlined
def _dequeue(queue: np.ndarray, pose: int) -> None:
    queue[queue[pose, 0], 1] = queue[pose, 1]
    queue[queue[pose, 1], 0] = queue[pose, 0]


@kernel
def _eliminate(
    firsts: np.ndarray, lasts: np.ndarray, links: np.ndarray, late: np.ndarray, poses: np.ndarray
) -> tuple[np.ndarray, np.ndarray, int]:
    """The order, where each pose's blocks start in `poses`, and their count. Out of room, it stops short.

    A pose that has gone stands, in the links of others, for the clique of its neighbours, until a later
    clique absorbs it. A hub's links would be read too often, so hubs go last, as one clique.
    The `late` poses go after the others, and before the hubs.
    """
    count = len(lasts)
    order, starts = np.zeros(count, np.int64), np.zeros(count + 1, np.int64)
    place, seen, outside = np.full(count, -1), np.full(count, -1), np.zeros(count, np.int64)
    absorbed, hub = np.zeros(count, np.bool_), np.zeros(count, np.bool_)
    # Poses with the same links are twins. The sum of the links tells them well enough.
    keys, twins = np.zeros(count, np.int64), np.zeros(_KEYS, np.int64)
    queue, last_head = np.empty((2 * count + 1, 2), np.uint32), 2 * count
    for head in range(count, last_head + 1):
        queue[head, 0] = queue[head, 1] = head
    rings, waits, early = np.zeros(count, np.int64), late.copy(), 0
    for pose in range(count):
        degree = lasts[pose] - firsts[pose]
        hub[pose] = degree**2 > 100 * count
        rings[pose] = last_head if hub[pose] else count + min(degree, count - 1)
        early += not (waits[pose] or hub[pose])
        if not waits[pose]:
            _enqueue(queue, pose, rings[pose])

    head, end = count, 0
    for step in range(count):
        if step == early:
            for pose in range(count):
                if waits[pose]:
                    _enqueue(queue, pose, rings[pose])
                    head, waits[pose] = min(head, rings[pose]), False
        while queue[head, 0] == head:
            head += 1
        pivot = int64(queue[head, 0])
        _dequeue(queue, pivot)
        order[step], place[pivot], seen[pivot], poses[end] = pivot, step, step, pivot
        end += 1
        if hub[pivot]:
            other = queue[head, 0]
            while other != head:
                poses[end], other = other, queue[other, 0]
                end += 1
        else:
            for link in range(firsts[pivot], lasts[pivot]):
                other = links[link]
                if place[other] < 0 and seen[other] != step:
                    seen[other], poses[end] = step, other
                    end += 1
                elif place[other] >= 0 and not absorbed[other]:
                    absorbed[other] = True
                    for entry in range(starts[place[other]] + 1, starts[place[other] + 1]):
                        if seen[poses[entry]] != step:
                            seen[poses[entry]], poses[end] = step, poses[entry]
                            end += 1
        starts[step + 1], clique = end, end - starts[step] - 1
        if end + clique * (clique + 1) // 2 > len(poses) - count:
            return order[:step], starts, end + clique * (clique + 1) // 2

        # How many poses each neighbouring clique has outside the new one.
        for entry in range(end - clique, end):
            pose = poses[entry]
            for link in range(firsts[pose], firsts[pose] if hub[pose] else lasts[pose]):
                other = links[link]
                if place[other] >= 0:
                    if seen[other] != step:
                        seen[other] = step
                        outside[other] = starts[place[other] + 1] - starts[place[other]] - 1
                    outside[other] -= 1
        for entry in range(end - clique, end):
            pose = poses[entry]
            if hub[pose]:
                continue
            kept, beyond, key = firsts[pose], 0, 0
            for link in range(firsts[pose], lasts[pose]):
                other = links[link]
                if place[other] < 0:
                    more = int64(seen[other] != step)
                else:
                    more = 0 if absorbed[other] or other == pivot else outside[other]
                if more:
                    links[kept], kept, beyond, key = other, kept + 1, beyond + more, key + other
            links[kept], lasts[pose] = pivot, kept + 1
            outside[pose], keys[pose] = min(beyond, count - step - 1 - clique), key % _KEYS
            twins[keys[pose]] += 1
        for entry in range(end - clique, end):
            pose = poses[entry]
            if not hub[pose]:
                # Twice the pairs of its neighbours that the new clique does not link already, shared among
                # its twins, which then go for nothing.
                fill = outside[pose] * (outside[pose] + 2 * clique - 3) / twins[keys[pose]]
                rings[pose] = count + min(int(np.ceil(np.sqrt(fill))), count - 1)
                if not waits[pose]:
                    _dequeue(queue, pose)
                    _enqueue(queue, pose, rings[pose])
                    head = min(head, rings[pose])
        for entry in range(end - clique, end):
            twins[keys[poses[entry]]] = 0
    return order, starts, end


@kernel
def _postorder(order: np.ndarray, starts: np.ndarray, poses: np.ndarray) -> np.ndarray:
    """Each pose's place in an order of the same fill that takes each subtree in one go, while it is cached.

    A pose's parent is the first to go of those that it has a block with.
    """
    count = len(order)
    place, parents = np.zeros(count, np.int64), np.full(count, count)
    sizes, free = np.full(count + 1, 1), np.full(count + 1, count)
    for step in range(count):
        place[order[step]] = step
    for step in range(count):
        for entry in range(starts[step] + 1, starts[step + 1]):
            parents[step] = min(parents[step], place[poses[entry]])
        sizes[parents[step]] += sizes[step]
    for step in range(count - 1, -1, -1):
        place[order[step]] = free[step] = free[parents[step]] - 1
        free[parents[step]] -= sizes[step]
    return place


@kernel
def _sort_rows(place: np.ndarray, old: np.ndarray, poses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Puts the rows that start at `old`, and each row's poses, in their places. Returns order and starts.

    It lists the rows in which each pose appears, and deals the poses out again in their order.
    """
    count = len(place)
    order, starts = np.zeros(count, np.int64), np.zeros(count + 1, np.int64)
    ends, rows = np.zeros(count + 1, np.int64), np.empty(len(poses), np.uint32)
    for pose in poses:
        ends[pose] += 1
    for pose in range(count):
        ends[pose + 1] += ends[pose]
    for step in range(count):
        row = place[poses[old[step]]]
        order[row], starts[row + 1] = poses[old[step]], old[step + 1] - old[step]
        for entry in range(old[step], old[step + 1]):
            ends[poses[entry]] -= 1
            rows[ends[poses[entry]]] = row
    filled = np.zeros(count, np.int64)
    for row in range(count):
        starts[row + 1] += starts[row]
        filled[row] = starts[row]
    for pose in order:
        for entry in range(ends[pose], ends[pose + 1]):
            poses[filled[rows[entry]]] = pose
            filled[rows[entry]] += 1
    return order, starts
