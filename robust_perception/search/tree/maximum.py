"""The maximum consensus, and the most inliers that any model can have.

The search lets each row exceed its bound by a hair, so that rounding cannot rule out a model. If its
optimum then needs that hair, a second search inside the bound finds a model, and the difference is a gap.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from robust_perception.errors import InputError
from robust_perception.search.tree.a_star import a_star
from robust_perception.search.tree.cones import conditioned
from robust_perception.search.tree.counting import Counting
from robust_perception.search.tree.fixed_parameter import fixed_parameter
from robust_perception.search.tree.state import MOST_WORK, Search

TREES: dict[str, Callable[[Search], None]] = {'a_star': a_star, 'fixed_parameter': fixed_parameter}
_HAIR, _INSIDE = 1e-7, -1e-5


class Maximum(NamedTuple):
    model: np.ndarray
    most_inliers: int
    nodes: int


def maximum_consensus(
    counting: Counting, starts: list[np.ndarray], tree: Callable[[Search], None], most_work: float = MOST_WORK
) -> Maximum:
    """The model is at least as good as each start."""
    task, form, total = counting.task, counting.form, len(counting.parts)
    starts = [each for each in starts if np.isfinite(form.vector(each)).all()]
    best = max([*starts, form.model(np.zeros(counting.parts.shape[2] - 1))], key=counting.count)
    if task.deadline.passed and counting.count(best) >= 0:
        return Maximum(best, total, 0)

    # Repeats are merged, and the sorting frees the search from the order of the rows.
    parts, place, counts = np.unique(counting.parts, axis=0, return_inverse=True, return_counts=True)
    place = place.ravel()
    known = np.bincount(place, task.known) > 0
    origin = max(starts or [best], key=lambda each: counting.inliers(each).sum())
    cones = conditioned(parts, form.vector(origin))
    vectors = [form.vector(each) for each in (best, *starts)]
    points = [np.linalg.solve(cones.to_given, np.append(vector, 1)) for vector in vectors]

    least_cost, nodes = 0, 0
    for slack in (_HAIR, _INSIDE):
        search = Search(cones, counts.astype(np.int64), known, slack, task.deadline, task.report, most_work)
        search.least_cost = least_cost
        if not sum(search.begin_with(point) for point in points):
            break
        tree(search)
        nodes, most_work = nodes + search.nodes, most_work - search.work
        least_cost = search.least_cost if slack > 0 else least_cost
        points.insert(0, search.point)
        found, rows = form.model((cones.to_given @ search.point)[:-1]), (search.excesses <= 0)[place]
        held = counting.nearest(found, rows, total - search.cost)
        best = max([best, found if held is None else held], key=counting.count)
        if counting.count(best) >= total - search.cost:
            break
    if counting.count(best) < 0:
        raise InputError(
            f'tree_search keeps all known_inliers, but found no model with all {task.known.sum()} '
            f'of them within a noise bound of {counting.bound / task.unit:.3g}'
        )
    return Maximum(best, total - least_cost, nodes)
