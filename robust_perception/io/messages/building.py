"""Messages from arrays, the same for a node's topics and for a replay's bag. Stamps are in nanoseconds."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from robust_perception.geometry.frame_tree import SECOND
from robust_perception.geometry.poses import quaternion_of
from robust_perception.io.graphs.loop_records import Edge
from robust_perception.io.messages.nav_sat_fix import Fix
from robust_perception.io.messages.point_cloud2 import cloud_fields, xyz_columns


class MessageBuilder:
    """A pose is a 4x4 matrix, or else x, y, z and a quaternion, which pass unchanged."""

    def __init__(self, class_of: Callable[[str], Any]) -> None:
        """`class_of` takes a name such as nav_msgs/msg/Path, and gives the class of rclpy or of rosbags."""
        self._class_of = class_of

    def header(self, stamp: int, frame: str) -> Any:
        time = self._make('builtin_interfaces/Time', sec=int(stamp) // SECOND, nanosec=int(stamp) % SECOND)
        return self._make('std_msgs/Header', stamp=time, frame_id=frame)

    def vector(self, values: np.ndarray, kind: str = 'Vector3') -> Any:
        return self._make(f'geometry_msgs/{kind}', **dict(zip('xyzw', map(float, values), strict=False)))

    def stamped_pose(self, stamp: int, frame: str, pose: np.ndarray, covariance: np.ndarray) -> Any:
        stated = self._uncertain('Pose', self.pose(pose), covariance)
        return self._stamped('geometry_msgs/PoseWithCovarianceStamped', stamp, frame, pose=stated)

    def odometry(
        self,
        stamp: int,
        frame: str,
        child: str,
        pose: np.ndarray,
        covariance: np.ndarray,
        twist: tuple[np.ndarray, np.ndarray] = (np.zeros(6), np.zeros((6, 6))),
    ) -> Any:
        """`twist` is the linear and the angular velocity, and their covariance."""
        rates = {'linear': self.vector(twist[0][:3]), 'angular': self.vector(twist[0][3:])}
        speed = self._uncertain('Twist', self._make('geometry_msgs/Twist', **rates), twist[1])
        fields = {'child_frame_id': child, 'pose': self._uncertain('Pose', self.pose(pose), covariance)}
        return self._stamped('nav_msgs/Odometry', stamp, frame, **fields, twist=speed)

    def edge(self, edge: Edge) -> Any:
        return self.odometry(edge.stamp, edge.first, edge.second, edge.pose, edge.ros_covariance())

    def fix(self, fix: Fix) -> Any:
        fields = dict(zip(('latitude', 'longitude', 'altitude'), fix.position.tolist(), strict=True))
        return self._stamped(
            'sensor_msgs/NavSatFix',
            fix.stamp,
            fix.frame,
            **fields,
            status=self._make('sensor_msgs/NavSatStatus', status=fix.status, service=fix.service),
            position_covariance=fix.covariance.ravel(),
            position_covariance_type=fix.covariance_type,
        )

    def path(self, stamp: int, frame: str, stamps: Iterable[int], poses: Iterable[np.ndarray]) -> Any:
        pairs = zip(stamps, map(self.pose, poses), strict=True)
        stamped = [self._stamped('geometry_msgs/PoseStamped', time, frame, pose=pose) for time, pose in pairs]
        return self._stamped('nav_msgs/Path', stamp, frame, poses=stamped)

    def transform(self, stamp: int, frame: str, child: str, pose: np.ndarray) -> Any:
        """A TFMessage of one transform."""
        shift, turn = self.vector(pose[:3, 3]), self.vector(quaternion_of(pose), 'Quaternion')
        motion = self._make('geometry_msgs/Transform', translation=shift, rotation=turn)
        fields = {'child_frame_id': child, 'transform': motion}
        stamped = self._stamped('geometry_msgs/TransformStamped', stamp, frame, **fields)
        return self._make('tf2_msgs/TFMessage', transforms=[stamped])

    def cloud(self, stamp: int, frame: str, points: np.ndarray, intensities: np.ndarray | None = None) -> Any:
        """For a bag. rclpy would check its bytes one by one, so a node uses `encode_points`."""
        fields = cloud_fields(xyz_columns(points, intensities), self._class_of('sensor_msgs/msg/PointField'))
        return self._stamped('sensor_msgs/PointCloud2', stamp, frame, **fields)

    def laser_scan(
        self, stamp: int, frame: str, ranges: np.ndarray, angles: tuple[float, float], seconds: float = 0.0
    ) -> Any:
        """`angles` are those of the first and the last beam, and `seconds` lie between the two."""
        steps = max(len(ranges) - 1, 1)
        fields = {
            'angle_min': float(angles[0]),
            'angle_max': float(angles[1]),
            'angle_increment': float(angles[1] - angles[0]) / steps,
            'time_increment': float(seconds) / steps,
            'scan_time': float(seconds),
            'range_min': 0.05,
            'range_max': 50.0,
            'ranges': np.asarray(ranges, np.float32),
            'intensities': np.zeros(0, np.float32),
        }
        return self._stamped('sensor_msgs/LaserScan', stamp, frame, **fields)

    def grid(
        self,
        stamp: int,
        frame: str,
        cells: Any,
        resolution: float,
        origin: tuple[float, float],
        shape: tuple[int, ...],
    ) -> Any:
        """`cells` are flat, in the type of array that the class takes as it is."""
        corner, time = self.pose(np.array([*origin, 0, 0, 0, 0, 1.0])), self.header(stamp, frame).stamp
        sizes = {'resolution': float(resolution), 'height': shape[0], 'width': shape[1]}
        info = self._make('nav_msgs/MapMetaData', map_load_time=time, origin=corner, **sizes)
        return self._stamped('nav_msgs/OccupancyGrid', stamp, frame, info=info, data=cells)

    def _make(self, kind: str, **fields: Any) -> Any:
        return self._class_of(kind.replace('/', '/msg/'))(**fields)

    def _stamped(self, kind: str, stamp: int, frame: str, **fields: Any) -> Any:
        return self._make(kind, header=self.header(stamp, frame), **fields)

    def pose(self, pose: np.ndarray) -> Any:
        place, turn = (pose[:3], pose[3:]) if pose.ndim == 1 else (pose[:3, 3], quaternion_of(pose))
        position, orientation = self.vector(place, 'Point'), self.vector(turn, 'Quaternion')
        return self._make('geometry_msgs/Pose', position=position, orientation=orientation)

    def _uncertain(self, kind: str, mean: Any, covariance: np.ndarray) -> Any:
        flat = np.array(covariance, float).reshape(36)  # Some releases refuse a list that holds an infinity.
        return self._make(f'geometry_msgs/{kind}WithCovariance', **{kind.lower(): mean}, covariance=flat)
