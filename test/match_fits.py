"""Simulated matches of any model, and `fit` with their camera."""

import numpy as np

import robust_perception as rp
from robust_perception.simulation.matches import PINHOLE, simulated_matches


def simulated(model, count=100, false_share=0.3, seed=0):
    return simulated_matches(model, np.random.default_rng(seed), count, false_share)


def fit(model, rows, method='auto', **settings):
    return rp.fit(model, rows, method, **{'intrinsics': PINHOLE.matrix} | settings)


def assert_separated(estimate, true):
    assert estimate.ok, estimate.reason
    assert estimate.inliers[true].mean() > 0.92
    assert estimate.inliers[~true].mean() < 0.08
