import numpy as np
from scipy.spatial.transform import Rotation, Slerp

from robust_perception.geometry.pose_buffer import PoseBuffer
from robust_perception.geometry.poses import make_pose


def test_poses_in_any_order_are_interpolated_along_a_line_and_a_great_circle():
    random, buffer = np.random.default_rng(0), PoseBuffer()
    times, places, turns = (
        np.arange(0, 100, 10),
        random.normal(size=(10, 3)),
        Rotation.random(10, random_state=0),
    )
    for index in random.permutation(10):
        buffer.add(int(times[index]), make_pose(turns[index].as_matrix(), places[index]))
    for time in range(91):
        place = [np.interp(time, times, each) for each in places.T]
        np.testing.assert_allclose(
            buffer.at(time), make_pose(Slerp(times, turns)(time).as_matrix(), place), atol=1e-9
        )


def test_there_is_no_pose_outside_the_buffer_or_between_two_parts():
    buffer = PoseBuffer()
    for time, part in ((0, 0), (10, 0), (20, 0), (30, 1), (40, 1)):
        buffer.add(time, np.eye(4), part)
    buffer.keep_newest(4)
    assert [time for time in range(0, 50, 5) if buffer.at(time) is not None] == [10, 15, 20, 30, 35, 40]
