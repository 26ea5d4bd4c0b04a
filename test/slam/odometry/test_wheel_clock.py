"""What the scans teach about the wheels: their clock and their scales."""

import numpy as np
import pytest
from corridor_drive import START, wheels_at

from robust_perception.geometry.frame_tree import SECOND
from robust_perception.geometry.poses import make_pose, turn_by, turn_of
from robust_perception.slam.odometry.aids.arrivals import Arrivals, Receipt
from robust_perception.slam.odometry.aids.wheel_stream import WheelStream
from robust_perception.slam.odometry.aids.wheels import Wheels, WheelStep

TICK = SECOND // 10


def offsets(steps, noise, stamped=0, arrives=0):
    """The offset after each scan. They are stamped so many ticks early, and arrive so many late."""
    stream, wheels, found = WheelStream(), Wheels(), []
    measured = steps * (1 + noise * np.random.default_rng(0).normal(size=len(steps)))
    for k, x in enumerate(np.cumsum(measured)):
        stream.add(wheels_at(x, START + k * TICK))
    for k in range(20, len(steps) - 20):
        stamp, arrival = START + (k - stamped) * TICK, START + (k + arrives) * TICK
        step = stamp - TICK, stamp, make_pose(None, [steps[k], 0, 0])
        wheels = wheels.with_clock(stream, step, Receipt(arrival, arrival - stamp))
        found.append(wheels.offset)
    return found


@pytest.mark.parametrize('noise', [0.05, 0.15, 0.25])
def test_late_scans_and_noisy_wheels_make_no_offset(noise):
    assert not any(offsets(np.full(1000, 0.15), noise, arrives=4))


def test_a_true_offset_is_found_through_noisy_wheels_and_kept():
    found = offsets(0.2 + 0.15 * np.sin(np.arange(300) / 3), 0.1, stamped=5)
    assert set(found[20:]) == {5 * TICK}


def test_flat_wheels_on_a_robot_that_rocks_keep_the_scale_of_their_turns():
    random, wheels = np.random.default_rng(0), Wheels()
    for roll, yaw in random.normal(0, (0.1, 0.01), (100, 2)):
        flat = make_pose(turn_by(np.array([0, 0, yaw + random.normal(0, 0.004)])), [1, 0, 0])
        rocked = make_pose(turn_by(np.array([roll, 0, yaw])), [1, 0, 0])
        wheels = wheels.after(WheelStep(flat, 0.0, np.zeros(6)), rocked)
    bend = WheelStep(make_pose(turn_by(np.array([0, 0, 0.2])), [1, 0, 0]), 0.0, np.zeros(6))
    assert turn_of(wheels.predict(bend, np.eye(4)).motion)[2] == pytest.approx(0.2, abs=0.02)


def test_a_scan_that_has_waited_is_compared_with_the_message_that_came_with_it():
    arrivals = Arrivals()
    assert arrivals.offset(Receipt(START, 0)) is None
    for k in range(100):  # A bag that is played four times as fast.
        arrivals.add(k * TICK, START + k * TICK // 4)
    assert arrivals.offset(Receipt(START + 5 * TICK, START - 15 * TICK)) == 0


def test_a_step_is_the_same_however_far_the_node_lags():
    late_wheels, stream, steps = Wheels(np.array([0, 0, 0, 0.03])), WheelStream(), []
    for k, x in enumerate([0, 1, 2, 5, 9]):
        stream.add(wheels_at(x, START + 2 * k * TICK))
        if k >= 2:
            steps.append(late_wheels.step(stream, START + 2 * TICK, START + 4 * TICK))
    assert [each.motion[0, 3] for each in steps] == pytest.approx([1, 1, 1])
    assert all(np.array_equal(each.by_delay, steps[0].by_delay) for each in steps)


def test_a_negative_delay_hides_no_pose_that_came_before_the_scan():
    early_wheels, stream = Wheels(np.array([0, 0, 0, -0.12])), WheelStream()
    for k, x in enumerate([0, 1, 2, 7]):
        stream.add(wheels_at(x, START + 2 * k * TICK))
    step = early_wheels.step(stream, START + 4 * TICK, START + 6 * TICK)
    assert step.motion[0, 3] == pytest.approx(0.6 * 1 + 0.4 * 5)


def test_slow_wheels_are_interpolated_once_their_next_pose_has_come():
    stream = WheelStream()
    for k, x in enumerate([0, 1, 6]):
        stream.add(wheels_at(x, START + 5 * k * TICK))
    assert Wheels().step(stream, START + 5 * TICK, START + 7 * TICK).motion[0, 3] == pytest.approx(2)


def test_a_step_is_not_interpolated_towards_a_pose_from_long_after():
    stream = WheelStream()
    for tick, x in (0, 0), (1, 1), (100, -50):
        stream.add(wheels_at(x, START + tick * TICK))
    assert Wheels().step(stream, START + TICK, START + 2 * TICK).motion[0, 3] == pytest.approx(1)
