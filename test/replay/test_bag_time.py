import numpy as np
import pytest

from robust_perception.geometry.frame_tree import SECOND, FrameTree, MissingTransform
from robust_perception.replay.bag_time import BagClock
from robust_perception.slam.timeline import Timeline

START = 1_700_000_000 * SECOND


@pytest.fixture
def clock():
    """The scans count from their sensor's boot, and the odometry's clock is 2 s ahead of that."""
    clock = BagClock(START)
    for second in range(10):
        clock.note((52 + second) * SECOND, START + second * SECOND, False)
        clock.note((50 + second) * SECOND, START + second * SECOND + SECOND // 10, True)
    return clock


@pytest.mark.parametrize(
    ('said', 'meant'),
    [
        ('too_few at 56.000 s: no', 'too_few at 6.100 s of the bag: no'),
        ('skipped a message on odom at 56.000 s', 'skipped a message on odom at 4.000 s of the bag'),
        ('no pose after 50.250 s', 'no pose after 0.350 s of the bag'),
        (
            'odom jumped 9.0 m in 55.000 s, so a new part begins at 55.000 s',
            'odom jumped 9.0 m in 55.000 s, so a new part begins at 3.000 s of the bag',
        ),
        (
            'skipped the scan at 50.000 s: odom is known from 52.000 to 61.000 s',
            'skipped the scan at 0.100 s of the bag: odom is known from 2.100 to 11.100 s',
        ),
        ('a message, 3.000 s into the bag', 'a message, 3.000 s into the bag'),
    ],
)
def test_stamps_become_seconds_of_the_bag_and_durations_stay(clock, said, meant):
    assert clock.reword(said) == meant


def test_a_stamp_that_comes_again_is_that_of_the_latest_message(clock):
    timeline = Timeline()
    for stamp in 51, 58, 59, 51:
        admission = timeline.admit(stamp * SECOND, None)
    clock.note(51 * SECOND, START + 10 * SECOND, True)
    assert clock.reword(admission.went_back) == 'went back by 8.000 s at 10.000 s of the bag'


def test_a_missing_transform_is_told_on_the_scans_clock(clock):
    frames = FrameTree()
    for stamp in 50, 51:
        frames.add('base', 'lidar', stamp * SECOND, np.eye(4))
    with pytest.raises(MissingTransform) as error:
        frames.lookup('base', 'lidar', 57 * SECOND)
    assert 'from 0.100 to 1.100 s, not at 7.100 s of the bag' in clock.reword(str(error.value))


def test_a_message_without_a_stamp_goes_by_its_arrival(clock):
    clock.note(0, START + 12 * SECOND, True)
    assert clock.reword('at 0.000 s') == clock.reword('at 1700000012.000 s') == 'at 12.000 s of the bag'
