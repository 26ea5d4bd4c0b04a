"""The kernels of least squares, against their obvious forms."""

import numpy as np

from robust_perception.problems.least_squares import moments_of, whitening


def test_whitening_is_a_root_of_the_inverse_information_in_any_units():
    random, units = np.random.default_rng(0), np.array([1e-6, 1, 10, 1e5])
    moments = moments_of(random.normal(size=(30, 2)), random.normal(size=(30, 2, 4)) * units, np.ones(30))
    root = whitening(moments, 1e-13)
    assert np.allclose(root.T @ moments[:-1, :-1] @ root, np.eye(4))
