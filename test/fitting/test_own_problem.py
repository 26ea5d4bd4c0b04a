"""The optional members of a user's own Problem."""

import numpy as np
import pytest
from line_problem import Line, spoiled_line

import robust_perception as rp
from robust_perception.fitting.applicability import methods_for

PLAIN = spoiled_line(0, 0.4)[0]


class Fussy(Line):
    """Its least squares gives up on fewer rows than this."""

    fewest = 20

    def __init__(self):
        super().__init__(PLAIN.design[:, 0], PLAIN.y)

    def solve(self, weights):
        return super().solve(weights) if np.count_nonzero(weights) >= self.fewest else None

    def chance(self, model, bound):
        return bound / 10 / max(1, abs(model[0]))


class Sampled(Fussy):
    sample_size = 2

    def solve_minimal(self, rows):
        return [(-5.0, 0.0), np.linalg.solve(self.design[rows], self.y[rows])] if rows[0] % 2 else []


@pytest.mark.parametrize('method', methods_for(None))
def test_failed_solves_are_passed_over_and_if_all_fail_that_is_the_reason(method):
    problem = Fussy()
    np.testing.assert_allclose(
        rp.fit(Sampled() if method == 'ransac' else problem, method=method).model, (2, 1), atol=0.05
    )
    problem.fewest = 1000
    estimate = rp.fit(problem, method=method)
    assert (estimate.status, estimate.inliers.any(), 'failed' in estimate.reason) == (
        'degenerate',
        False,
        True,
    )


def test_a_minimal_solver_alone_finds_the_model():
    problem = Sampled()
    problem.fewest = 1000
    np.testing.assert_allclose(rp.fit(problem).model, (2, 1), atol=0.1)


def test_a_bare_model_from_a_minimal_solver_is_named():
    problem = Sampled()
    problem.solve_minimal = lambda rows: np.ones(2)
    with pytest.raises(rp.InputError, match='list of models'):
        rp.fit(problem)


@pytest.mark.parametrize('size', [0, 2.5, None])
def test_a_sample_size_must_be_a_count(size):
    problem = Sampled()
    problem.sample_size = size
    with pytest.raises(rp.InputError, match='sample_size'):
        rp.fit(problem)
