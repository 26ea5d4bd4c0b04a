import numpy as np
import pytest
from line_problem import spoiled_line
from match_fits import assert_separated, fit, simulated

import robust_perception as rp
from benchmarks.match_scores import informative_scores
from robust_perception.problems.catalogue import MODELS


def scored(true):
    return informative_scores(true, np.random.default_rng(0))


@pytest.mark.parametrize('model', MODELS)
def test_no_scores_change_the_answer(model):
    rows, _, true = simulated(model, 200, 0.6)
    scores = scored(true)
    for given in (scores, -scores, np.roll(scores, 1), np.zeros(200), np.where(true, np.nan, np.inf)):
        assert_separated(fit(model, rows, scores=given), true)


@pytest.mark.parametrize('method', ['auto', 'ransac', 'gnc_mint'])
def test_scores_find_what_the_plain_search_does_not(method):
    rows, _, true = simulated('fundamental', 1000, 0.95, seed=1)
    assert not fit('fundamental', rows, method).ok
    assert_separated(fit('fundamental', rows, method, scores=scored(3 * true)), true)


@pytest.mark.parametrize('model', ['rigid', 'absolute_pose', 'homography'])
def test_a_smaller_structure_does_not_win_by_its_scores_and_an_equal_one_is_ambiguous(model):
    rows, _, true = simulated(model, 300, 0.7)
    for count, status in (40, 'ok'), (90, 'ambiguous'):
        decoy = simulated(model, count, 0, seed=5).rows
        estimate = fit(model, np.vstack([rows, decoy]), scores=scored(5 * np.r_[0 * true, np.ones(count)]))
        assert estimate.status == status
        assert not estimate.ok or estimate.inliers[:300][true].mean() > 0.9


def test_scores_make_nothing_of_noise():
    rows = simulated('absolute_pose', 60, 1.0).rows
    assert fit('absolute_pose', rows, scores=-rows[:, 0]).status == 'no_consensus'


def test_a_problem_of_ones_own_takes_scores_and_their_number_is_checked():
    problem, true = spoiled_line(0, 0.8)
    np.testing.assert_allclose(rp.fit(problem, method='ransac', scores=scored(true)).model, (2, 1), atol=0.05)
    with pytest.raises(rp.InputError, match=r'scores must have shape \(200,\)'):
        rp.fit(problem, scores=[1, 2])
