"""The benchmark `match_confidence`, on few and small inputs."""

import numpy as np
import pytest
from match_fits import fit

from benchmarks.match_confidence import WITH_COVARIANCE, pure_noise, scene_run
from robust_perception.problems.catalogue import MODELS


def test_the_truth_lies_in_the_95_percent_region_about_that_often():
    runs = [[scene_run(model, seed, 80).quantile for seed in range(20)] for model in WITH_COVARIANCE]
    answered, inside = np.isfinite(runs).sum(axis=1), np.less_equal(runs, 0.95).sum(axis=1)
    assert answered.min() >= 12
    assert np.all(inside >= 0.75 * answered)
    assert 0.90 <= inside.sum() / answered.sum() <= 0.99
    medians = np.nanmedian(runs, axis=1)
    assert np.all((medians > 0.1) & (medians < 0.85))


@pytest.mark.parametrize('model', MODELS)
def test_pure_noise_is_refused(model):
    assert not any(fit(model, pure_noise(model, seed, 16)).ok for seed in range(3))


def test_wrong_pixels_that_crowd_where_the_cameras_look_fix_no_point():
    assert not any(fit('triangulation', pure_noise('triangulation', seed, 100)).ok for seed in range(12))
