import numpy as np
import pytest
from scipy.optimize import minimize

from benchmarks.two_view_scenes import CAMERA, views
from robust_perception.geometry.poses import make_pose
from robust_perception.problems.algebra import eliminate, null_spaces, real_roots, singular_vectors
from robust_perception.problems.catalogue import MODELS, make_problem
from robust_perception.problems.descent import Descending
from robust_perception.simulation.matches import PINHOLE, simulated_matches

pytestmark = pytest.mark.filterwarnings('error::RuntimeWarning')
DESCENDING = [
    'homography',
    'fundamental',
    'essential',
    'planar_motion',
    'panorama',
    'triangulation',
    'linear',
]


def clean_problem(model, seed=0, count=40):
    rows = simulated_matches(model, np.random.default_rng(seed), count, 0).rows
    return make_problem(model, MODELS[model].checked(rows), PINHOLE.matrix, False)


@pytest.mark.parametrize('degree', [1, 3, 10])
def test_real_roots_are_numpys(degree):
    random, roots = np.random.default_rng(degree), np.empty(degree)
    for _ in range(100):
        coefficients = random.normal(size=degree + 1) * 10 ** random.uniform(-2, 2, degree + 1)
        expected = np.roots(coefficients[::-1])
        expected = np.sort(expected[expected.imag == 0].real)
        np.testing.assert_allclose(roots[: real_roots(coefficients, roots)], expected, rtol=1e-6)


@pytest.mark.parametrize(
    ('coefficients', 'expected'),
    [([-8, 0, 0, 1], [2]), ([0, -1, 0, 1], [-1, 0, 1]), ([-16, 0, 0, 0, 1], [-2, 2]), ([1, 0, 1], []),
     ([1, 1, 0], []), ([np.nan, 1, 1], [])],
)  # fmt: skip
def test_real_roots_bear_missing_terms(coefficients, expected):
    roots = np.empty(len(coefficients) - 1)
    np.testing.assert_allclose(roots[: real_roots(np.array(coefficients, float), roots)], expected, atol=1e-9)


def test_elimination_solves_and_the_null_spaces_are_orthonormal():
    systems = np.random.default_rng(0).normal(size=(5, 9, 11))
    for system, basis in zip(systems.T, null_spaces(systems.copy()).T, strict=True):
        np.testing.assert_allclose(np.vstack([system.T, basis.T]) @ basis, np.eye(9, 4, -5), atol=1e-12)
    system = systems[..., 0].copy()
    expected = np.linalg.solve(system[:, :5], system)
    eliminate(system)
    np.testing.assert_allclose(system, expected, atol=1e-12)


@pytest.mark.parametrize('size', [1, 3, 9])
@pytest.mark.parametrize('scale', [1e-100, 1, 1e100])
def test_singular_vectors_are_numpys(size, scale):
    matrix = np.random.default_rng(size).normal(size=(size, size))
    images, vectors = np.hsplit(singular_vectors(scale * matrix), 2)
    np.testing.assert_allclose(np.abs(vectors @ np.linalg.svd(matrix)[2].T), np.eye(size), atol=1e-10)
    np.testing.assert_allclose(images / scale, vectors @ matrix.T, atol=1e-12)


@pytest.mark.parametrize('model', ['homography', 'fundamental', 'essential'])
def test_the_compiled_descent_is_the_plain_one(model, monkeypatch):
    problem, weights = clean_problem(model), np.random.default_rng(0).random(40).round(1)
    start = problem.solve(1.0 * (np.arange(40) < 10))
    compiled = problem.refine(start, weights)
    monkeypatch.setattr(type(problem), '_descended', Descending._descended)
    np.testing.assert_allclose(compiled, problem.refine(start, weights), rtol=1e-9)
    assert weights @ problem.residuals(compiled) ** 2 < 0.9 * weights @ problem.residuals(start) ** 2


@pytest.mark.parametrize('model', ['homography', 'fundamental', 'essential'])
def test_samples_solved_together_give_what_each_gives_alone(model):
    problem, random = clean_problem(model), np.random.default_rng(0)
    samples = np.array([random.permutation(40)[: problem.sample_size] for _ in range(110)])
    alone = np.concatenate([problem.hypotheses(sample[None]) for sample in samples])
    assert len(alone) > 50
    np.testing.assert_allclose(problem.hypotheses(samples), alone, rtol=1e-4, atol=1e-6)


def test_the_chance_among_few_matches_is_that_of_every_mismatched_pair():
    problem = clean_problem('homography', count=20)
    first, second = np.nonzero(~np.eye(20, dtype=bool))
    wrong = problem.with_rows(np.hstack([problem.rows[first, :2], problem.rows[second, 2:]]))
    model = problem.solve(np.ones(20))
    expected = np.mean(wrong.residuals(model) <= problem.scale / 2)
    assert 0 < problem.chance(model, problem.scale / 2) == pytest.approx(expected)


@pytest.mark.parametrize('model', ['homography', 'fundamental', 'essential'])
@pytest.mark.parametrize('heading', [None, (1, 0, 0), (0, 0, 1)])
def test_a_minimal_sample_of_exact_matches_gives_the_model(model, heading):
    for seed in range(20):
        scene = views(seed, 30, 0, 0, on_plane=model == 'homography', heading=heading)
        problem = make_problem(model, scene.rows, CAMERA, False)
        found = problem.hypotheses(np.arange(problem.sample_size)[None])
        assert min(problem.residuals(each).max() for each in found) < 1e-2


@pytest.mark.parametrize('model', DESCENDING)
def test_derivatives_match_differences(model):
    problem = clean_problem(model)
    start = problem.guess(np.ones(problem.size))
    jacobians = problem.linearised(start, problem.rows)[1]
    for index, step in enumerate(1e-6 * np.eye(jacobians.shape[2])):
        ahead, behind = (problem.linearised(problem.moved(start, s), problem.rows)[0] for s in (step, -step))
        np.testing.assert_allclose(jacobians[..., index], (ahead - behind) / 2e-6, rtol=1e-4, atol=1e-3)


@pytest.mark.parametrize('model', DESCENDING)
def test_no_nearby_model_has_a_lower_weighted_cost(model):
    problem, random = clean_problem(model), np.random.default_rng(0)
    weights = random.uniform(0, 1, problem.size)
    solved = problem.solve(weights)

    def cost(step):
        return weights @ problem.residuals(problem.moved(solved, 1e-3 * step)) ** 2

    still = np.zeros(problem.linearised(solved, problem.rows)[1].shape[2])
    assert minimize(cost, still, method='Powell', options={'maxfev': 600}).fun > (1 - 1e-4) * cost(still)


@pytest.mark.parametrize('model', DESCENDING)
def test_the_table_holds_the_squared_residuals(model):
    problem = clean_problem(model)
    solved = problem.solve(np.ones(problem.size))
    np.testing.assert_allclose(problem.residual_table(solved[None])[0], problem.residuals(solved) ** 2, 1e-5)


def test_a_homographys_residual_is_the_rms_transfer_error():
    problem = clean_problem('homography')
    matrix = problem.solve(np.ones(problem.size))
    points = np.insert(problem.rows.reshape(-1, 2, 2), 2, 1, axis=2)
    mapped = np.stack([points[:, 1] @ np.linalg.inv(matrix).T, points[:, 0] @ matrix.T], axis=1)
    expected = np.sqrt(np.sum((mapped / mapped[..., 2:] - points) ** 2, axis=(1, 2)) / 2)
    np.testing.assert_allclose(problem.residuals(matrix), expected, rtol=1e-5)


def test_an_epipolar_residual_is_the_least_move_that_satisfies_the_constraint():
    problem = clean_problem('fundamental')
    matrix = problem.solve(np.ones(problem.size))
    matrix /= np.linalg.norm(matrix[:2])
    assert np.linalg.matrix_rank(matrix, 1e-13) == 2
    for row, residual in zip(problem.rows[:5], problem.residuals(matrix), strict=False):

        def constraint(move, row=row):
            return np.append((row + move)[2:], 1) @ matrix @ np.append((row + move)[:2], 1)

        least = minimize(
            lambda m: m @ m, np.zeros(4), constraints={'type': 'eq', 'fun': constraint}, tol=1e-12
        )
        assert residual == pytest.approx(np.sqrt(least.fun), rel=1e-2)


def test_a_match_behind_the_cameras_is_off_by_its_parallax():
    rows = np.array([[320.0, 240, 372, 240], [320, 240, 268, 240]])
    residuals = make_problem('essential', rows, CAMERA, False).residuals(make_pose(None, np.eye(3)[0]))
    np.testing.assert_allclose(residuals, [0, 52 / 2**0.5], rtol=0.03, atol=1e-9)


def test_a_point_behind_a_camera_never_agrees_whatever_the_cameras_sign():
    rows = np.array([[0, 0, *(sign * np.eye(3, 4)).ravel()] for sign in (1, -1)])
    problem = make_problem('triangulation', MODELS['triangulation'].checked(rows), None, False)
    assert problem.residuals(np.array([0, 0, 2.0])).tolist() == [0, 0]
    assert problem.residuals(np.array([0, 0, -2.0])).tolist() == [np.inf, np.inf]
