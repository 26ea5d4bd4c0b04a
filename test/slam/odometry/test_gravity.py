import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from sensor_msgs.msg import Imu

from robust_perception.geometry.frame_tree import SECOND, FrameTree
from robust_perception.geometry.poses import make_pose
from robust_perception.nodes.ros_messages import ros
from robust_perception.slam.measurements import ImuReading
from robust_perception.slam.odometry.aids.gravity import ImuGravity

ATTITUDE = Rotation.from_euler('xyz', [0.2, -0.1, 2.0]).as_matrix()
MOUNT = Rotation.from_euler('xyz', [1.0, 0.3, 0.0]).as_matrix()
UP_IN_IMU = ATTITUDE[2]


def orientation(pose):
    return ros.stamped_pose(0, '', pose, np.eye(6)).pose.pose.orientation


def up_from(message, placed=True, stamp=5 * SECOND):
    frames, gravity = FrameTree(), ImuGravity()
    if placed:
        frames.add('lidar', 'imu', 0, make_pose(MOUNT), static=True)
    message.header = ros.header(5 * SECOND, 'imu')
    gravity.add(ImuReading.of(message))
    return gravity.up(frames, 'lidar', stamp)


def test_the_attitude_is_preferred_to_an_accelerometer_that_also_feels_motion():
    message = Imu(
        orientation=orientation(make_pose(ATTITUDE)), linear_acceleration=ros.vector(9.8 * UP_IN_IMU + 2)
    )
    np.testing.assert_allclose(up_from(message), MOUNT @ UP_IN_IMU)


@pytest.mark.parametrize('attitude', ['left at its default', 'marked absent', 'north-east-down'])
def test_the_accelerometer_serves_where_the_attitude_does_not(attitude):
    message = Imu(linear_acceleration=ros.vector(9.8 * UP_IN_IMU))
    if attitude == 'marked absent':
        message.orientation, message.orientation_covariance[0] = orientation(make_pose(MOUNT)), -1
    elif attitude == 'north-east-down':
        message.orientation = orientation(make_pose(np.diag([1, -1, -1]) @ ATTITUDE))
    np.testing.assert_allclose(up_from(message), MOUNT @ UP_IN_IMU)


def test_an_empty_stale_or_unplaced_reading_gives_no_direction():
    reading = Imu(linear_acceleration=ros.vector(9.8 * UP_IN_IMU))
    assert up_from(Imu()) is None
    assert up_from(reading, stamp=7 * SECOND) is None
    assert up_from(reading, placed=False) is None
