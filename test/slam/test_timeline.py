import numpy as np
import pytest

from robust_perception.geometry.frame_tree import SECOND
from robust_perception.slam.timeline import Timeline, stamp_at


def admitted(seconds, goes_on=False, arrivals=None):
    """The timeline, and for each run its times, with the stamps that they had."""
    timeline, runs = Timeline(), [[]]
    for each, arrival in zip(seconds, arrivals or [0] * len(seconds), strict=True):
        admission = timeline.admit(round(each * SECOND), each, arrival * SECOND, lambda _: goes_on)
        if admission.restarts:
            runs.append([])
        runs[-1] += [(time / SECOND, item) for time, item in admission.taken]
    return timeline, runs


def times_of(*arguments):
    return [[time for time, _ in run] for run in admitted(*arguments)[1]]


@pytest.mark.parametrize(
    ('seconds', 'runs'),
    [
        ([10, 11, 12, 10], [[10, 11, 12], [10]]),
        ([0, 1, 2, 0, 1, 2], [[0, 1, 2], [0, 1, 2]]),
        ([0, 1, 2, 0, 3], [[0, 1, 2, 3]]),
        ([10, 10.1, 9.9, 10.2], [[10, 10.1, 10.2]]),
        ([10, 11, 12, 9.9, 11], [[10, 11, 12], [9.9, 11]]),
        ([10, 11, 12, 500, 501], [[10, 11, 12, 500, 501]]),
        ([10, 70, 130, 190], [[10, 70, 130, 190]]),
        ([10, 11, 12, 0, 12, 11.9, 3, 500, 13], [[10, 11, 12, 13]]),
        ([10, 10.1, 10.2, 12, 10.3, 10.4, 12.1], [[10, 10.1, 10.2, 12, 12.1]]),
    ],
)
@pytest.mark.parametrize('goes_on', [False, True])
def test_a_looping_bag_and_a_pause_are_told_from_a_stray_stamp(seconds, runs, goes_on):
    assert times_of(seconds, goes_on) == runs


@pytest.mark.parametrize(
    ('seconds', 'restarted', 'stepped'),
    [
        ([10, 11, 12, 13, 14, 11, 12], [[10, 11, 12, 13, 14], [11, 12]], [10, 11, 12, 13, 14, 15, 16]),
        ([10, 11, 12, 3, 4, 1, 2], [[10, 11, 12], [3, 4], [1, 2]], [10, 11, 12, 13, 14, 15, 16]),
        ([500, 10, 11], [[500], [10, 11]], [500, 501, 502]),
    ],
)
def test_stamps_that_go_back_are_a_clock_step_only_if_the_motion_goes_on(seconds, restarted, stepped):
    assert times_of(seconds, False) == restarted
    assert times_of(seconds, True) == [stepped]


def test_a_stream_with_no_stamps_goes_by_its_arrivals_and_one_that_begins_at_zero_does_not():
    timeline, [run] = admitted([0, 0, 0], arrivals=[50, 51, 53])
    assert [stamp_at(round(time * SECOND), timeline.steps) / SECOND for time, _ in run] == [50, 51, 53]
    assert times_of([0, 1, 2, 0, 3], False, [50, 51, 52, 53, 54]) == [[0, 1, 2, 3]]


def test_a_stamp_that_the_clock_has_shown_twice_names_no_time():
    timeline, _ = admitted([*range(10, 31), 20, 21, 22], goes_on=True)
    times = {each: timeline.translate(each * SECOND) for each in (15, 21, 28, 40)}
    assert times == {15: 15 * SECOND, 21: None, 28: 28 * SECOND, 40: 51 * SECOND}
    assert timeline.translate(32 * SECOND, timeline.steps) == 32 * SECOND


def test_no_single_stray_stamp_ends_a_run():
    random, steady = np.random.default_rng(0), np.arange(100, 120, 0.125).tolist()
    for place, stray in zip(random.integers(1, 100, 300), 100.1 + random.exponential(8, 300), strict=True):
        [run] = times_of([*steady[:place], stray, *steady[place:]])
        assert run[-1] == steady[-1]


def test_a_second_message_far_ahead_is_skipped_and_a_slow_stream_is_not():
    assert times_of([10, 9000, 11, 12]) == [[10, 11, 12]]
    assert times_of([10, 20, 30, 40]) == [[10, 20, 30, 40]]


@pytest.mark.parametrize('goes_on', [False, True])
def test_times_always_rise_and_lead_back_to_their_stamps(goes_on):
    random = np.random.default_rng(0)
    for _ in range(200):
        timeline, runs = admitted(random.integers(0, 30, 50).tolist(), goes_on)
        assert all(np.all(np.diff([time for time, _ in run]) > 0) for run in runs)
        assert all(
            stamp_at(round(time * SECOND), timeline.steps) == stamp * SECOND for time, stamp in runs[-1]
        )
