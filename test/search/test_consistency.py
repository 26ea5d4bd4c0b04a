import numpy as np
import pytest
from scipy.spatial.distance import pdist

from benchmarks.matches import generate
from robust_perception.deadline import Deadline
from robust_perception.problems.point_matches import Levelled, Rigid
from robust_perception.search.consistency import ConsistencyGraph

pytestmark = pytest.mark.parametrize('model', [Rigid, Levelled])


def mismatches(model, rows):
    if model is Rigid:
        return np.abs(pdist(rows[:, :3]) - pdist(rows[:, 3:]))
    return np.maximum(np.abs(pdist(rows[:, :2]) - pdist(rows[:, 3:5])), pdist(rows[:, [5]] - rows[:, [2]]))


def test_groups_are_cliques_and_the_first_is_the_true_matches(model):
    rows, _, true = generate(0, 400, 0.95, model='levelled')
    groups = ConsistencyGraph(model(rows + 1e6)).groups(0.15, 4, Deadline())
    assert len(groups) == 4
    assert set(groups[0]) == set(np.flatnonzero(true))
    for group in groups:
        assert mismatches(model, rows[group]).max() <= 0.1501


def test_the_tolerance_joins_the_share_of_pairs_asked_for(model):
    rows = generate(0, 400, 1).rows
    tolerance = ConsistencyGraph(model(rows)).tolerance_at(0.1)
    assert np.mean(mismatches(model, rows) <= tolerance) == pytest.approx(0.1, rel=0.1)
