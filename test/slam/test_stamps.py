import numpy as np
import pytest

from robust_perception.geometry.frame_tree import SECOND
from robust_perception.slam.stamps import StampOrder


def runs_of(seconds):
    order, runs = StampOrder(), [[]]
    for each in seconds:
        admitted = order.admit(round(each * SECOND), each)
        if order.rewound_from is not None:
            runs.append([])
        runs[-1] += admitted
    return runs


@pytest.mark.parametrize(
    ('seconds', 'runs'),
    [
        ([10, 11, 12, 10], [[10, 11, 12], [10]]),
        ([0, 1, 2, 0, 1, 2], [[0, 1, 2], [0, 1, 2]]),
        ([0, 1, 2, 0, 3], [[0, 1, 2, 3]]),
        ([10, 11, 12, 13, 14, 11, 12], [[10, 11, 12, 13, 14], [11, 12]]),
        ([10, 11, 12, 3, 4], [[10, 11, 12], [3, 4]]),
        ([10, 11, 12, 500, 501], [[10, 11, 12, 500, 501]]),
        ([10, 70, 130, 190], [[10, 70, 130, 190]]),
        ([10, 11, 12, 0, 12, 11.9, 3, 500, 13], [[10, 11, 12, 13]]),
        ([10, 10.1, 10.2, 12, 10.3, 10.4, 12.1], [[10, 10.1, 10.2, 12, 12.1]]),
        ([500, 10, 11], [[500], [10, 11]]),
    ],
)
def test_a_new_run_and_a_pause_are_told_from_a_stray(seconds, runs):
    assert runs_of(seconds) == runs


def test_no_single_stray_stamp_ends_a_run_and_what_is_admitted_always_rises():
    random, steady = np.random.default_rng(0), np.arange(100, 120, 0.125).tolist()
    for place, stray in zip(random.integers(2, 100, 300), 100.1 + random.exponential(8, 300), strict=True):
        [run] = runs_of([*steady[:place], stray, *steady[place:]])
        assert run[-1] == steady[-1]
    for _ in range(100):
        assert all(np.all(np.diff(run) > 0) for run in runs_of(random.integers(0, 30, 50).tolist()))
