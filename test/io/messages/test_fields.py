import numpy as np
import pytest
from geometry_msgs.msg import Point, Quaternion
from scipy.spatial.transform import Rotation

from robust_perception import InputError
from robust_perception.geometry.poses import make_pose, quaternion_of
from robust_perception.io.messages.fields import pose_of


def test_quaternions_are_xyzw_and_round_trip():
    for rotation in Rotation.random(20, random_state=0):
        pose = make_pose(rotation.as_matrix(), np.array([1.0, 2.0, 3.0]))
        x, y, z, w = quaternion_of(pose)
        assert abs(rotation.as_quat() @ [x, y, z, w]) == pytest.approx(1)
        np.testing.assert_allclose(pose_of(Point(x=1.0, y=2.0, z=3.0), Quaternion(x=x, y=y, z=z, w=w)), pose)


@pytest.mark.parametrize(
    ('position', 'orientation', 'cause'),
    [
        (Point(x=np.nan), Quaternion(), 'not finite'),
        (Point(), Quaternion(w=0.0), 'unit length'),
        (Point(), Quaternion(x=np.nan), 'unit length'),
    ],
)
def test_an_invalid_pose_names_its_fault(position, orientation, cause):
    with pytest.raises(InputError, match=cause):
        pose_of(position, orientation)
