from functools import partial

import numpy as np
import pytest
from scipy.optimize import linprog

from benchmarks.consensus_oracle import MODELS, by_subsets, by_vertices, grid_case, inliers_of, small_case
from robust_perception.deadline import Deadline
from robust_perception.estimators.task import Task
from robust_perception.problems.catalogue import make_problem
from robust_perception.search.tree import state
from robust_perception.search.tree.a_star import a_star
from robust_perception.search.tree.cones import conditioned
from robust_perception.search.tree.counting import Counting
from robust_perception.search.tree.exchange import MULTIPLIER
from robust_perception.search.tree.fixed_parameter import minimax
from robust_perception.search.tree.forms import form_of
from robust_perception.search.tree.maximum import TREES, maximum_consensus
from robust_perception.search.tree.projection import CONFLICT, excess

both_trees = pytest.mark.parametrize('tree', TREES.values())


def searched(model, rows, bound, tree, most_work=np.inf):
    """With no start, so that the tree has to find the optimum as well as prove it."""
    problem = make_problem(model, rows, None, False)
    counting = Counting(Task.plain(problem, (bound, bound), Deadline()), form_of(problem), bound)
    with np.errstate(all='ignore'):
        found = maximum_consensus(counting, [], tree, most_work)
    return inliers_of(model, rows, found.model, bound).sum(), found


def search_of(rows):
    cones = conditioned(rows[:, None], np.zeros(rows.shape[1] - 1))
    return state.Search(cones, np.ones(len(rows), np.int64), np.zeros(len(rows), bool), 0.0, Deadline())


def regression(seed, count, wrong, dims):
    random = np.random.default_rng(seed)
    design = random.uniform(-1, 1, (count, dims))
    errors = random.uniform(-1, 1, count) * np.where(np.arange(count) < wrong, 2, 0.1)
    return np.column_stack([design, design.sum(axis=1) + errors])


@pytest.mark.parametrize('model', MODELS)
def test_both_trees_certify_what_enumeration_finds(model):
    for seed in range(6):
        rows, bound = small_case(model, seed)
        most = by_subsets(model, rows, bound)
        for tree in TREES.values():
            count, found = searched(model, rows, bound, tree)
            assert count == found.most_inliers == most, (seed, tree)


@both_trees
def test_ties_repeats_and_dependent_rows_never_yield_a_false_proof(tree):
    certified = 0
    for seed in range(40):
        rows = grid_case(seed)
        count, found = searched('linear', rows, 1.0, tree)
        assert count <= by_vertices(rows, 1.0) == found.most_inliers, seed
        certified += count == found.most_inliers
    assert certified >= 36


@both_trees
def test_nor_do_huge_offsets_and_badly_scaled_columns(tree):
    for seed in range(20):
        rows, random = grid_case(seed), np.random.default_rng(seed)
        most, dims = by_vertices(rows, 1.0), rows.shape[1] - 1
        # Both changes are exact in floating point, and so leave the optimum as it was.
        rows[:, 1:] += rows[:, :1] * np.round(10 ** random.uniform(3, 11, dims))
        rows[:, :-1] *= 2.0 ** random.integers(-60, 60, dims)
        assert searched('linear', rows, 1.0, tree)[1].most_inliers >= most, seed


@both_trees
def test_rows_far_smaller_than_the_rest_of_their_column_are_not_taken_for_zeros(tree):
    steps = np.arange(1.0, 7)
    steep = np.column_stack([np.ones(6), steps * 2.0**-80, 10 * steps])
    others = np.column_stack([np.ones(8), np.arange(1, 9), 1000 + 50 * np.arange(8) ** 2])
    assert searched('linear', np.vstack([steep, others]), 1.0, tree)[1].most_inliers >= 6


def test_the_minimax_brackets_that_of_a_linear_program():
    for seed in range(5):
        rows = np.random.default_rng(seed).normal(0, 5, (30, 5))
        both = np.vstack([rows, -rows])
        program = linprog(np.eye(5)[4], np.c_[both[:, :4], -np.ones(60)], -both[:, 4], bounds=(None, None))
        search = search_of(rows)
        solved = minimax(search, (), search.point)
        assert solved.low - 1e-7 <= program.fun - 1 <= solved.high < solved.low + 2e-4 * program.fun
        assert len(solved.basis) == 5


def test_multipliers_that_do_not_cancel_prove_nothing():
    search = search_of(np.random.default_rng(0).normal(0, 5, (30, 5)))
    assert search.project(search.point, search.urgency(()), search.room) == CONFLICT
    assert excess(search.cones, search.room, search.basis) > 0
    search.basis.planes[0, MULTIPLIER] *= 1.001
    assert excess(search.cones, search.room, search.basis) == 0


@both_trees
def test_the_bound_holds_wherever_the_work_runs_out(tree):
    rows = regression(0, 20, 9, 2)
    most = by_vertices(rows, 0.1)
    results = [searched('linear', rows, 0.1, tree, work) for work in np.geomspace(1e4, 1e10, 9)]
    bounds = [found.most_inliers for _, found in results]
    assert all(count <= most <= found.most_inliers for count, found in results)
    assert bounds == sorted(bounds, reverse=True)
    assert bounds[0] > bounds[-1] == most


@both_trees
def test_a_full_queue_ends_the_search_with_a_gap(tree, monkeypatch):
    monkeypatch.setattr(state, '_MOST_BYTES', 2e4)
    count, found = searched('linear', regression(0, 100, 50, 6), 0.1, tree)
    assert count < found.most_inliers < 100


def test_the_heuristic_saves_nodes():
    rows = regression(1, 24, 8, 3)
    (count, fast), (_, slow) = (searched('linear', rows, 0.1, tree) for tree in TREES.values())
    assert count == slow.most_inliers == fast.most_inliers
    assert slow.nodes > 10 * fast.nodes


def test_pruning_saves_nodes_in_many_dimensions():
    rows = regression(1, 120, 18, 8)
    (count, pruned), (_, plain) = (
        searched('linear', rows, 0.1, partial(a_star, prune=p)) for p in (True, False)
    )
    assert count == plain.most_inliers == pruned.most_inliers
    assert plain.nodes > pruned.nodes
