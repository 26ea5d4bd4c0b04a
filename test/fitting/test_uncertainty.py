import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import robust_perception as rp
from benchmarks.matches import generate
from robust_perception.geometry.poses import make_pose, transform


def squared_error(estimate, truth, free):
    """In units of the covariance, for each degree of freedom: 1 on average if it is calibrated."""
    turn = Rotation.from_matrix(truth[:3, :3] @ estimate.model[:3, :3].T).as_rotvec()
    error = np.concatenate([truth[:3, 3] - estimate.model[:3, 3], turn])[free]
    return error @ np.linalg.solve(estimate.covariance[np.ix_(free, free)], error) / len(free)


@pytest.mark.parametrize(
    ('count', 'bound', 'offset'),
    [(12, 0.15, 0), (100, 0.15, 0), (100, 0.15, 300), (300, 0.04, 0)],
    ids=['few', 'many', 'far from the origin', 'bound inside the noise'],
)
def test_the_covariance_is_calibrated(count, bound, offset):
    errors = []
    for seed in range(50):
        rows, pose, _ = generate(seed, count, 0)
        rows[:, :3] = transform(shift := make_pose(translation=[offset, 0, 0]), rows[:, :3])
        estimate = rp.fit('rigid', rows, 'gnc_tls', bound)
        errors.append(squared_error(estimate, pose @ np.linalg.inv(shift), range(6)))
    assert 0.65 < np.mean(errors) < 1.5


def test_the_covariance_owns_a_maximum_consensus_far_from_least_squares():
    matches = generate(0, 200, model='levelled')
    estimate = rp.fit('levelled', matches.rows, 'levelled_bnb', 2)
    assert matches.displacement(estimate.model) > 0.2
    assert squared_error(estimate, matches.pose, [0, 1, 2, 5]) < 3
    assert not estimate.covariance[3:5].any()
