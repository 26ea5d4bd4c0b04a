"""A* tree search with non-adjacent path avoidance and dimension-insensitive branch pruning.

Algorithm 3 of chapter 5 of Cai's thesis, with one departure. The thesis discards a child in which a removed
row fits again, trusting that another path leads there. Pruning or a tie may have cut that path. Here a
child keeps the rows that its elder siblings removed, so only one path leads to any node, and none is lost.
"""

import heapq

from robust_perception.search.tree.state import Search

Rows = tuple[int, ...]


def a_star(search: Search, prune: bool = True) -> None:
    """Until `search.least_cost` meets `search.cost`, or the search is stopped."""
    queue: list[tuple[int, int, Rows, Rows, list[int]]] = []

    def visit(removed: Rows, forced: Rows, inherited: int) -> None:
        cost, conflict = search.estimate(removed, forced)
        if (cost := max(cost, inherited)) < search.cost and conflict:
            heapq.heappush(queue, (cost, -len(removed), removed, forced, conflict))
            search.store(len(removed) + len(forced) + 4 * len(conflict))
        else:
            search.left_open = min(search.left_open, cost)

    visit((), (), 0)
    while True:
        search.prove(queue[0][0] if queue else search.cost)
        if not queue or queue[0][0] >= search.cost or search.stopped():
            return
        cost, _, removed, forced, conflict = heapq.heappop(queue)
        search.store(len(removed) + len(forced) + 4 * len(conflict), nodes=-1)
        # One of these rows must go. The likeliest outlier is first, since keeping it costs the most.
        conflict.sort(key=lambda row: -search.excesses[row])
        for row in conflict:
            visit((*removed, row), forced, cost)
            forced = (*forced, row)
            if prune and row != conflict[-1] and _could_prune(search, removed, forced):
                cost = max(cost, search.estimate(removed, forced)[0])
            if cost >= search.cost:
                break


def _could_prune(search: Search, removed: Rows, forced: Rows) -> bool:
    """Lemma 2: a linear conflict takes one row more than the unknowns, so the rows may be too few."""
    parts, size, _ = search.cones.parts.shape
    level, held = search.level(removed), len(forced) + int(search.known.sum())
    return parts > 1 or (size - held) * (search.cost - level) <= search.counts.sum() - level
