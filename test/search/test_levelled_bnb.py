import tracemalloc
from functools import cache

import numpy as np
import pytest
from levelled_oracle import BOUND, KINDS, awkward_case, consensus_range

from benchmarks.matches import generate
from robust_perception.deadline import Deadline
from robust_perception.geometry.poses import make_pose, yaw_rotation
from robust_perception.problems.point_matches import Levelled
from robust_perception.search import levelled_bnb as search
from robust_perception.search.conflicts import consensus_ceiling
from robust_perception.search.match_pruning import consensus_bounds

pytestmark = pytest.mark.filterwarnings('error::RuntimeWarning')
SEEDS = range(10)


class AfterPolls:
    """A deadline that does not depend on the machine's speed."""

    def __init__(self, polls):
        self.left = polls

    @property
    def passed(self):
        self.left -= 1
        return self.left < 0


@cache
def solved(kind, seed):
    rows = awkward_case(kind, seed, 8)
    rows = rows[np.argsort(rows[:, 5] - rows[:, 2])]
    return rows, *consensus_range(rows, BOUND)


def laid_out(rows):
    return np.array([*rows[:, [0, 1, 3, 4]].T, rows[:, 5] - rows[:, 2]])


@pytest.mark.parametrize('kind', KINDS)
def test_the_certified_optimum_equals_brute_force(kind):
    for seed in SEEDS:
        rows, low, high = solved(kind, seed)
        pose, inliers, gap = search.levelled_bnb(Levelled(rows), BOUND, Deadline())
        assert gap == 0
        assert low <= inliers.sum() <= high
        np.testing.assert_array_equal(inliers, Levelled(rows).residuals(pose) <= BOUND)


@pytest.mark.parametrize('kind', KINDS)
def test_the_boxes_reach_the_optimum_without_good_guesses(kind, monkeypatch):
    monkeypatch.setattr(search, '_FIRST_GUESSES', 0)
    monkeypatch.setattr(search._Incumbent, 'offer', search._Incumbent._try)
    for seed in SEEDS:
        rows, low, high = solved(kind, seed)
        _, inliers, gap = search.levelled_bnb(Levelled(rows), BOUND, Deadline())
        assert gap == 0
        assert low <= inliers.sum() <= high


def test_the_gap_covers_the_optimum_wherever_the_deadline_falls():
    problem = Levelled(generate(0, 700, 0.9, noise=0.2, scene='flat', model='levelled').rows)
    optimum = search.levelled_bnb(problem, BOUND, Deadline()).inliers.sum()
    results = [search.levelled_bnb(problem, BOUND, AfterPolls(polls)) for polls in range(0, 60, 2)]
    assert results[0].gap > 0
    for _, inliers, gap in results:
        assert inliers.sum() <= optimum <= inliers.sum() + gap


def test_a_full_queue_ends_the_search_without_a_certificate(monkeypatch):
    monkeypatch.setattr(search, '_MAX_QUEUE', 4)
    problem = Levelled(generate(0, 200, 0.7, noise=0.2, model='levelled').rows)
    assert search.levelled_bnb(problem, BOUND, Deadline()).gap > 0


@pytest.mark.parametrize('kind', KINDS)
def test_pruning_bounds_match_a_scan_over_yaw(kind):
    rows, _, _ = solved(kind, 0)
    bounds, _ = consensus_bounds(laid_out(rows), BOUND, Deadline())
    rotations = np.array([yaw_rotation(yaw) for yaw in np.linspace(0, 2 * np.pi, 1000)])
    for bound, offsets in zip(bounds, rows - rows[:, None], strict=True):
        distances = np.linalg.norm(offsets[:, :3] @ rotations - offsets[:, 3:], axis=2)
        exact, loose = ((distances <= reach).sum(axis=1).max() for reach in (2 * BOUND, 2 * BOUND + 0.2))
        assert exact <= bound <= loose


@pytest.mark.parametrize('kind', KINDS)
def test_conflicts_rule_out_only_what_brute_force_cannot_reach(kind):
    tightened = 0
    for seed in SEEDS:
        rows, low, _ = solved(kind, seed)
        rows, found = rows - rows.mean(axis=0), np.zeros(5)
        ceiling, reached = consensus_ceiling(laid_out(rows), BOUND, 0, found)
        pose = make_pose(yaw_rotation(np.arctan2(found[4], found[3])), found[:3])
        assert reached <= np.sum(Levelled(rows).residuals(pose) <= BOUND)
        assert ceiling >= low
        tightened += ceiling < len(rows)
    assert tightened


def test_memory_grows_linearly():
    peaks = []
    for count in (100, 4000, 16_000):
        problem = Levelled(generate(0, count, 0.95, model='levelled').rows)
        tracemalloc.start()
        search.levelled_bnb(problem, 0.1, Deadline())
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 6 * peaks[1]


def test_progress_rises_until_the_gap_is_closed():
    problem, heard = Levelled(generate(0, 700, 0.9, noise=0.2, scene='flat', model='levelled').rows), []
    found = search.levelled_bnb(problem, BOUND, Deadline(), lambda *told: heard.append(told))
    assert 0 <= heard[0][0] < 1
    assert heard[-1] == (1, f'{found.inliers.sum()} inliers, gap 0')
