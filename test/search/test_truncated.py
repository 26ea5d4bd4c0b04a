"""The truncated-loss search against the models' own residuals and against dense grids."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest

from robust_perception.deadline import Deadline
from robust_perception.estimators.task import Task
from robust_perception.problems.catalogue import make_problem
from robust_perception.problems.linear import Linear
from robust_perception.search.truncated import bounds, search
from robust_perception.search.truncated.enclosures import ERROR, SLACK, SLOPES, enclose
from robust_perception.search.truncated.guesses import Guesses
from robust_perception.search.truncated.search import TOLERANCE, minimise
from robust_perception.search.truncated.spaces import (
    LinearSpace,
    PanoramaSpace,
    PlanarSpace,
    TranslationSpace,
)
from robust_perception.simulation.matches import PINHOLE, simulated_matches

BOUNDS = {'linear': 0.3, 'planar_motion': 15.0, 'rigid': 0.5, 'panorama': 30.0}
UNEVEN = np.array([[[520, 9, 300], [0, 480, 250], [0, 0, 1]], [[450, -7, 330], [0, 530, 230], [0, 0, 1.0]]])


def space_of(model, random, count=30, cameras=PINHOLE.matrix):
    problem = make_problem(model, simulated_matches(model, random, count, 0.5).rows, cameras, False)
    sigma = random.uniform(0.7, 1.4, count)
    task = Task.plain(problem, (BOUNDS[model],) * 2, Deadline())
    task = replace(task, sigma=sigma, weights=random.uniform(0.5, 1, count) / sigma**2)
    if model == 'rigid':
        return TranslationSpace(task, problem.source, problem.target, random.normal(size=3))
    return {'linear': LinearSpace, 'planar_motion': PlanarSpace, 'panorama': PanoramaSpace}[model](task)


def random_box(space, random):
    root, dims = random.choice(space.roots()), len(space.half)
    half = space.half * 10 ** random.uniform(-3, -0.5) * 10 ** random.uniform(-0.7, 0, dims)
    return root[: dims + 1] + np.append(random.uniform(-0.4, 0.4, dims) * (space.half - half), 0), half


def terms_of(space, centre, half):
    terms = np.zeros((1 + isinstance(space, PanoramaSpace), SLOPES + len(half), len(space.data)))
    enclose(space.use, space.table, len(space.data), centre, half, terms)
    return terms


def near_its_rows(space, centre, half, random):
    """The same space with a bound at which about half of the rows matter at the centre."""
    residuals = space.residuals(space.model_at(centre))
    bound = np.median(residuals[np.isfinite(residuals)]) if np.isfinite(residuals).any() else 1.0
    task = space.task.with_bound(bound * random.uniform(0.1, 1))
    if isinstance(space, TranslationSpace):
        return TranslationSpace(task, task.problem.source, task.problem.target, np.zeros(3))
    return type(space)(task)


@pytest.mark.parametrize('model', BOUNDS)
def test_an_enclosure_is_exact_at_a_point_and_never_above_a_residual_in_its_box(model):
    random = np.random.default_rng(0)
    first = space_of(model, random, cameras=UNEVEN)
    for _ in range(150):
        centre, half = random_box(first, random)
        space = near_its_rows(first, centre, half, random)
        exact, terms = terms_of(space, centre, 0 * half), terms_of(space, centre, half)
        expected = space.residuals(space.model_at(centre)) / space.bounds
        found = np.linalg.norm(exact[:, ERROR], axis=0) - exact[0, SLACK]
        assert np.minimum(found, 1) == pytest.approx(np.minimum(expected, 1), abs=1e-5)
        for step in half * np.clip(random.normal(0, 1.5, (6, len(half))), -1, 1):
            errors = terms[:, ERROR] + np.einsum('cjn,j->cn', terms[:, SLOPES:], step)
            residuals = space.residuals(space.model_at(centre + np.append(step, 0))) / space.bounds
            assert np.all(np.linalg.norm(errors, axis=0) - terms[0, SLACK] <= residuals * (1 + 1e-5) + 1e-5)


@pytest.mark.parametrize('model', BOUNDS)
def test_no_point_of_a_box_gains_more_than_its_cell_or_its_slope_bound(model):
    random = np.random.default_rng(1)
    first, gained = space_of(model, random), 0.0
    for _ in range(60):
        centre, half = random_box(first, random)
        space = near_its_rows(first, centre, half, random)
        terms, listed, gains = terms_of(space, centre, half), np.empty(30, np.uint32), np.empty(bounds.CELLS)
        room = np.empty((len(terms), 30))
        kept = listed[: bounds.survivors(terms, 30, half, room, listed)]
        bounds.sweep(terms, room, kept, space.weights, half[-1], gains)
        sloped = bounds.slope_bound(terms, kept, space.weights, half, np.empty(len(half)))
        for step in np.clip(random.normal(0, 1.5, (10, len(half))), -1, 1 - 1e-9):
            gain = space.gain(space.model_at(centre + np.append(step * half, 0)))
            assert gain <= min(sloped, gains[int((step[-1] + 1) / 2 * bounds.CELLS)]) + 1e-5
            gained += gain
    assert gained > 500


@pytest.mark.parametrize(('model', 'seed'), list(product(BOUNDS, range(2))))
def test_without_guesses_it_proves_a_model_that_no_grid_beats(model, seed):
    random = np.random.default_rng(seed)
    space = space_of(model, random, 16)
    best = minimise(space)
    assert best.gap <= TOLERANCE
    assert best.gain == pytest.approx(space.gain(best.model))
    assert minimise(space, Guesses(space.task) if model != 'rigid' else None).gain == pytest.approx(
        best.gain, abs=TOLERANCE
    )
    dims, side = len(space.half), round(1000 ** (1 / len(space.half)))
    grid = np.array(list(product(np.linspace(-0.99, 0.98, side), repeat=dims))) * space.half
    models = [space.model_at(space.roots()[0, : dims + 1] + np.append(step, 0)) for step in grid]
    leaders = sorted(models, key=space.gain)[-10:]
    assert max(space.descend(each)[1] for each in leaders) <= best.ceiling + 1e-6


@pytest.mark.parametrize('seed', range(20))
def test_regression_matches_the_best_vertex_however_far_out_it_lies(seed):
    """The least truncated loss is reached where as many residuals vanish as there are unknowns."""
    random = np.random.default_rng(seed)
    design, values = random.normal(size=(14, 2)), random.normal(size=14)
    design[:6] *= 10.0 ** -(seed % 5)
    values[:6] = design[:6] @ random.normal(0, 10.0 ** (seed % 5), 2) + random.normal(0, 0.02, 6)
    problem = Linear(np.column_stack([design, values]))
    space = LinearSpace(Task.plain(problem, (0.1, 0.1), Deadline()))
    pairs = np.column_stack(np.triu_indices(14, 1))
    most = max(space.gain(np.linalg.solve(design[pair], values[pair])) for pair in pairs)
    best = minimise(space)
    assert most - TOLERANCE <= best.gain <= most + 1e-9 <= best.ceiling + 1e-8
    assert best.gap <= TOLERANCE


@pytest.mark.parametrize('model', BOUNDS)
def test_a_search_that_is_cut_short_still_bounds_the_optimum(model, monkeypatch):
    space = space_of(model, np.random.default_rng(3), 16)
    optimum = minimise(space).gain
    monkeypatch.setattr(search, '_FIRST_BUDGET', 500)
    monkeypatch.setattr(search, '_PATIENCE', 2000)
    early = minimise(space)
    assert early.gap > TOLERANCE
    assert early.ceiling >= optimum
