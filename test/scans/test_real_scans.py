import numpy as np

import robust_perception as rp
from benchmarks.real_scans import related_pairs, unrelated_pairs


def test_the_last_real_pair_of_each_set_is_solved_at_a_random_yaw(data):
    random = np.random.default_rng(7)
    pairs = {pair.group: pair.turned(random) for pair in related_pairs(data)}
    solved = {
        group: pair.solved_by(rp.register_scans(pair.source, pair.target, pair.voxel).model)
        for group, pair in pairs.items()
    }
    assert len(solved) == 12
    assert all(solved.values()), solved


def test_real_scans_of_different_places_give_no_pose(data):
    pairs = unrelated_pairs(data)[::3]
    assert [rp.register_scans(pair.source, pair.target, pair.voxel).ok for pair in pairs] == [False] * 6
