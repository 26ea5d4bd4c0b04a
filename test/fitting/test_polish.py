import numpy as np
import pytest

import robust_perception as rp
from benchmarks.ibco import BOUND, regression, task_of
from benchmarks.image_pairs import pairs
from robust_perception.search.ibco import ibco
from robust_perception.simulation.matches import simulated_matches

pytestmark = pytest.mark.filterwarnings('error')
BOUNDS = {'linear': 0.015, 'homography': 0.7, 'fundamental': 0.5, 'triangulation': 0.7}


def one_sided(seed, outliers, count=500, unknowns=8):
    """Wrong rows lie in a band just above the true ones, where a tilted model gathers some of both."""
    random = np.random.default_rng(seed)
    design, model = random.normal(size=(count, unknowns)), random.normal(size=unknowns)
    design[:, 0], wrong = 1, np.arange(count) < outliers * count
    values = design @ model + random.normal(0, 0.1, count) + wrong * random.uniform(0.4, 3, count)
    return np.column_stack([design, values]), model


@pytest.mark.parametrize('model', BOUNDS)
def test_polish_and_ibco_raise_the_consensus_and_prove_nothing(model):
    rows = simulated_matches(model, np.random.default_rng(0), 100, 0.3).rows
    plain = rp.fit(model, rows, 'ransac', BOUNDS[model])
    for method, more in ('ransac', {'polish': True}), ('ibco', {'initial': plain}), ('ibco', {}):
        found = rp.fit(model, rows, method, BOUNDS[model], **more)
        assert (found.ok, found.certified, found.gap) == (True, False, None)
        assert found.inliers.sum() > plain.inliers.sum()


@pytest.mark.parametrize('outliers', [0, 0.4, 0.7])
def test_its_own_start_finds_as_many_rows_as_are_true_in_the_thesiss_regression(outliers):
    made = regression(1, outliers)
    found = rp.fit('linear', made.rows, 'ibco', BOUND)
    assert found.ok
    assert found.inliers.sum() >= made.true.sum()
    assert np.abs(found.model - made.model).max() < 0.15


def test_without_a_bound_it_estimates_one_and_counts_rows_as_they_were_given():
    made = simulated_matches('linear', np.random.default_rng(0), 100, 0.3)
    rows = np.vstack([made.rows, made.rows[:20], np.full(4, np.nan)])
    found = rp.fit('linear', rows, 'ibco', initial=np.zeros(3))
    assert 0.02 < found.noise_bound < 0.06
    assert np.array_equal(found.inliers, np.abs(rows @ np.append(found.model, -1)) <= found.noise_bound)


@pytest.mark.parametrize('deadline', [0, 1e-9])
def test_a_local_optimum_gives_way_to_a_better_start(deadline):
    random = np.random.default_rng(0)
    place = np.append(random.uniform(-1, 1, 200), random.uniform(4, 6, 60))
    values = np.append(np.zeros(200), 0.3 * place[200:]) + random.normal(0, 0.03, 260)
    rows, biased = np.column_stack([place, np.ones(260), values]), np.array([0.3, 0])
    assert ibco(task_of('linear', rows, 0.1), biased, 0.1).model[0] > 0.2
    found = rp.fit('linear', rows, 'ibco', 0.1, initial=biased, deadline=deadline)
    assert np.abs(found.model).max() < 0.03
    assert found.details['start'] != 'initial'


def test_a_slab_packed_into_a_band_of_near_misses_is_refused():
    found = rp.fit('linear', one_sided(1, 0.8)[0], 'ibco', 0.3)
    assert found.status == 'ambiguous'
    assert 'from the rest' in found.reason


def test_a_start_of_rank_three_is_not_returned_as_a_fundamental_matrix():
    rows = simulated_matches('fundamental', np.random.default_rng(0), 60, 0).rows
    start = rp.fit('fundamental', rows, 'ransac', 3.0).model
    left, values, right = np.linalg.svd(start)
    found = rp.fit('fundamental', rows, 'ibco', 3.0, initial=left * (values + np.array([0, 0, 1e-8])) @ right)
    assert found.inliers.all()
    assert np.linalg.svd(found.model, compute_uv=False)[2] < 1e-14


def test_wrong_matches_gathered_off_a_plane_do_not_pass_for_depth(data):
    pair = next(pairs(data, ('kusvod2/kampa',)))
    found = rp.fit('fundamental', pair.rows, 'ibco', 1.0)
    assert not found.ok or pair.solved_by(found.model)


def test_progress_never_falls_and_raising_in_it_cancels():
    rows, shares = regression(0, 0.6, 300, 4).rows, []
    rp.fit('linear', rows, 'ibco', BOUND, initial=np.zeros(4), progress=lambda share, _: shares.append(share))
    assert shares == sorted(shares)
    assert 0 <= shares[0] < shares[-1] <= 1
    with pytest.raises(ZeroDivisionError):
        rp.fit('linear', rows, 'ibco', BOUND, progress=lambda share, _: share / 0)
