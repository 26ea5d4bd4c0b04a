import numpy as np
import pytest

from robust_perception.search.yaw_arcs import BINS, FULL_TURN, arc, can_align, fill_histogram, stab, to_yaw

PSEUDO_ANGLES = (np.arange(2000) + 0.37) * FULL_TURN / 2000


def covered(firsts, lasts, at):
    after, before = at[:, None] >= firsts, at[:, None] <= lasts
    return np.where(firsts <= lasts, after & before, after | before)


def test_an_arc_holds_exactly_the_yaws_that_align():
    random = np.random.default_rng(0)
    turns = np.exp(1j * np.array([to_yaw(each) for each in PSEUDO_ANGLES]))
    points = [0, 1, -1, 1j, -1j, *(random.normal(size=10) + 1j * random.normal(size=10))]
    for p in points:
        for q in points:
            tolerance = random.choice([0.03, 0.7, 2.1])
            arguments = (*map(float, (p.real, p.imag, q.real, q.imag)), tolerance**2)
            inside = np.zeros(len(turns), bool)
            if can_align(*arguments):
                inside = covered(*np.array(arc(*arguments))[:, None], PSEUDO_ANGLES)[:, 0]
            np.testing.assert_array_equal(inside, np.abs(p * turns - q) <= tolerance)


@pytest.mark.parametrize('seed', range(10))
def test_stabbing_finds_the_deepest_yaw_across_the_wrap_and_at_ties(seed):
    firsts, lasts = np.random.default_rng(seed).integers(0, 16, (2, 12)) / 4
    depth, where = stab(firsts, lasts, 12)
    assert depth == covered(firsts, lasts, firsts).sum(axis=1).max()
    assert depth == covered(firsts, lasts, np.array([where])).sum()


def test_the_histogram_bounds_the_depth_in_every_bin_closely():
    firsts, lasts = np.random.default_rng(0).uniform(0, FULL_TURN, (2, 60))
    histogram = np.empty(BINS + 1, np.int64)
    fullest = fill_histogram(firsts, lasts, 60, histogram)
    depths = covered(firsts, lasts, PSEUDO_ANGLES).sum(axis=1)
    excess = histogram[(PSEUDO_ANGLES * BINS / FULL_TURN).astype(int)] - depths
    assert excess.min() == 0
    assert excess.mean() < 0.5
    assert histogram[fullest] == histogram[:BINS].max()
