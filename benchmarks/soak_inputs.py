"""What the soak sends: a drive, sets of matches, corrupt messages on every input, and parameters."""

import math
from collections import Counter
from collections.abc import Callable
from pathlib import Path as FilePath
from typing import Any

import numpy as np
from geometry_msgs.msg import PoseStamped, PoseWithCovarianceStamped, Vector3
from nav_msgs.msg import Odometry, Path
from rclpy.node import Node
from sensor_msgs.msg import CameraInfo, Image, Imu, LaserScan, NavSatFix, PointCloud2
from tf2_msgs.msg import TFMessage

from benchmarks import soak_corruption as corruption
from benchmarks.soak_images import CAMERA, Views
from robust_perception.demo.clients.sensors import camera_info
from robust_perception.geometry.frame_tree import SECOND
from robust_perception.geometry.poses import inverse, make_pose, yaw_rotation
from robust_perception.io.matches.columns import pack_matches
from robust_perception.io.messages.fields import stamp_of
from robust_perception.io.messages.nav_sat_fix import KNOWN, Fix
from robust_perception.io.messages.point_cloud2 import encode_points
from robust_perception.nodes.qos import EDGES, LATCHED, STATIC_TF
from robust_perception.nodes.ros_messages import ros
from robust_perception.parameters.values import ALL_KINDS
from robust_perception.simulation.drives import write_drive
from robust_perception.simulation.fixes import fixes_at
from robust_perception.simulation.matches import PINHOLE, simulated_matches
from robust_perception.simulation.town import lane_pose, town
from robust_perception.slam.scan_merging import MOMENT

START, PERIOD, SCANS = 100 * SECOND, SECOND // 3, 180
# Holds the scans by which a node may lag.
QUEUE = 20
_METRES_A_SECOND = 4.5
# Over the lap, wheels alone would be out of bounds.
_WHEEL_SCALE = 1.03
_MOUNT = make_pose(yaw_rotation(0.3), np.array([0.5, 0, 1.8]))
# The frame of the corrupt paths, by which the soak tells them from the node's.
FORGED = 'forged'
DATUM, _FIX_NOISE = (48.1, 11.6, 520.0), 0.1

_SEARCH = {
    'method': ['auto', 'gnc_mint', 'adapt_mint', 'levelled_bnb'],
    'noise_bound': [0, 0.6],
    'voxel': [0.4, 0.5, '0.45'],
    'keypoints': [600, 1000],
    'max_range': [0, 60],
    'qos': ['auto', 'reliable', 'best_effort'],
}
_VALID: dict[str, dict[str, list[Any]]] = {
    'scan_registration': {
        **_SEARCH,
        'keyframe_distance': [0, 4.0],
        'queue_size': [QUEUE, 2 * QUEUE],
    },
    'place_matching': {**_SEARCH, 'keyframe_spacing': [0, 10], 'map_voxel': [0, 1.0], 'map_rate': [0.1, 0.5]},
    'loop_closure': {
        'method': ['auto', 'gnc_mint', 'adapt_mint', 'gnc_tls'],
        'noise_bound': [0, 5],
        'keyframe_distance': [0.25, 2],
        'trust_odometry': [True, False],
        'tf_rate': [5, 20],
        'path_rate': [0.5, 1],
        'qos': ['auto', 'reliable'],
    },
    'match_estimation': {
        'model': ['rigid', 'levelled'],
        'method': ['auto', 'gnc_mint', 'adapt_mint', 'ransac'],
        'noise_bound': [0, 0.05],
        'certify': [True, False],
        'seed': [0, 1, 2],
        'qos': _SEARCH['qos'],
    },
    'image_matching': {'queue_size': [2, 5], 'qos': _SEARCH['qos']},
}


def base_at(stamp: int) -> np.ndarray:
    return lane_pose(_METRES_A_SECOND * (stamp - START) / SECOND) @ inverse(_MOUNT)


def parameter_change(random: np.random.Generator, valid: bool) -> tuple[str, str, Any]:
    """A node, a name and a value. An invalid one can be for any parameter that the node declares."""
    node = _pick(random, _VALID)
    if valid:
        name = _pick(random, _VALID[node])
        return node, name, _pick(random, _VALID[node][name])
    name, declared = _pick(random, ALL_KINDS[node].declarations().items())
    if declared.read_only:
        return node, name, declared.default
    if isinstance(declared.default, str):
        return node, name, _pick(random, [7, [1.0], 'no such choice' if declared.choices else True])
    return node, name, _pick(random, [-1, math.nan, math.inf, 'many', [3.0, 2.0, 1.0]])


class Inputs:
    def __init__(self, node: Node, random: np.random.Generator, apart: bool, wheels: bool) -> None:
        self.sent: Counter[tuple[str, str]] = Counter()
        self.scan_truths: dict[int, np.ndarray | None] = {}
        """Where the base was, by a corrupt scan's stamp. None if the scan cannot tell."""
        self.match_truths: dict[int, np.ndarray | None] = {}
        self.latest_pose = START, np.eye(4)
        """Of `scan_registration`, with its stamp. Corrupt odometry is made from it."""
        self.has_wheels = wheels
        self._random, self._scene, self._views = random, town(random), Views(random)
        inputs: dict[str, tuple[type, Any, Callable[[int], Any], dict[str, corruption.Corruption]]] = {
            'points': (PointCloud2, 10, self._cloud, corruption.CLOUD),
            'scan': (LaserScan, 10, _laser, corruption.LASER),
            'odom': (Odometry, 10, _wheels, corruption.ODOMETRY),
            'fix': (NavSatFix, 10, lambda stamp: ros.fix(self._fix(stamp)), corruption.FIX),
            'image': (Image, 10, self._views.image, corruption.IMAGE),
            'depth': (Image, 10, self._views.depth, corruption.IMAGE),
            'image_info': (CameraInfo, 10, _image_info, corruption.CAMERA),
            'map': (PointCloud2, LATCHED, self._cloud, corruption.RUINED_CLOUD),
            'imu': (Imu, 10, _imu, corruption.IMU),
            'initialpose': (PoseWithCovarianceStamped, 10, _initial_pose, corruption.POSE),
            '/tf': (TFMessage, 10, _mounting, corruption.TRANSFORM),
            '/tf_static': (TFMessage, STATIC_TF, _mounting, corruption.TRANSFORM),
            'scan_registration/odometry': (Odometry, 10, self._odometry, corruption.ODOMETRY),
            'odometry_edges': (Odometry, EDGES, self._false_loop, corruption.POSE),
            'loop_candidates': (Odometry, EDGES, self._false_loop, corruption.CANDIDATE),
            'loop_closure/path': (Path, LATCHED, _path, corruption.PATH),
            'matches': (PointCloud2, 10, self._matches, corruption.CLOUD),
            'camera_info': (CameraInfo, 10, _camera, corruption.CAMERA),
            'source_camera_info': (CameraInfo, 10, _camera, corruption.CAMERA),
        }
        if not wheels:
            del inputs['odom']
        if not apart:
            del inputs['scan_registration/odometry']  # In one process the poses take no topic.
        self._publishers = {
            topic: node.create_publisher(each[0], topic, each[1]) for topic, each in inputs.items()
        }
        self._makers = {topic: each[2] for topic, each in inputs.items()}
        self._kinds = [(topic, *kind) for topic, each in inputs.items() for kind in each[3].items()]
        self._due: list[int] = []

    def write_bag(self, folder: FilePath) -> None:
        """A lap and a quarter, so that each pass closes loops."""
        stamps = (START + PERIOD * np.arange(SCANS)).tolist()
        wheels = np.array(list(map(_reckoned, stamps))) if self.has_wheels else None
        scans, fixes = map(self._scan, stamps), list(map(self._fix, stamps))
        write_drive(folder, stamps, scans, wheels, _MOUNT, fixes=fixes)

    def send_matches_and_images(self, stamp: int) -> None:
        for topic in ('matches', 'image_info', 'depth', 'image'):
            self._publishers[topic].publish(self._makers[topic](stamp))

    def send_corrupt(self, stamp: int) -> tuple[str, str]:
        """Every kind comes once before any comes again. Returns the topic and the kind."""
        self._due = self._due or self._random.permutation(len(self._kinds)).tolist()
        topic, kind, corrupt = self._kinds[self._due.pop()]
        stamp -= corruption.DELAYS.get(kind, 0)
        message = self._makers[topic](stamp)
        data = corrupt(message, self._random)
        if topic in ('points', 'matches'):
            truths = self.scan_truths if topic == 'points' else self.match_truths
            truth = base_at(stamp) if topic == 'points' else truths[stamp]
            is_helped = topic == 'points' and (self.has_wheels or _is_beside_a_scan(stamp))
            truths[stamp_of(message)] = truth if is_helped or kind not in corruption.RUINED_CLOUD else None
        self._publishers[topic].publish(data or message)
        self.sent[topic, kind] += 1
        return topic, kind

    def _scan(self, stamp: int) -> np.ndarray:
        return self._scene.scan(base_at(stamp) @ _MOUNT, self._random, beams=32, columns=400)

    def _fix(self, stamp: int) -> Fix:
        [fix] = fixes_at([stamp], self._random.normal(base_at(stamp)[None, :3, 3], _FIX_NOISE), DATUM)
        return fix._replace(covariance=_FIX_NOISE**2 * np.eye(3), covariance_type=KNOWN)

    def _cloud(self, stamp: int) -> PointCloud2:
        return encode_points(self._scan(stamp), ros.header(stamp, 'lidar'))

    def _matches(self, stamp: int) -> PointCloud2:
        rows, self.match_truths[stamp], _ = simulated_matches('levelled', self._random, 100)
        return pack_matches('rigid', rows, ros.header(stamp, 'camera'))

    def _odometry(self, stamp: int) -> Odometry:
        stamp, latest = self.latest_pose
        pose = ros.stamped_pose(stamp, 'odom', latest, np.zeros((6, 6))).pose
        return Odometry(header=ros.header(stamp, 'odom'), child_frame_id='base_link', pose=pose)

    def _false_loop(self, stamp: int) -> Odometry:
        """Claims that the robot has not moved in 5 to 25 s."""
        earlier = stamp - int(self._random.uniform(5, 25) * SECOND)
        return ros.odometry(stamp, str(earlier), str(stamp), np.eye(7)[6], 1e-3 * np.eye(6))


def _pick(random: np.random.Generator, options: Any) -> Any:
    return list(options)[random.integers(len(options))]


def _is_beside_a_scan(stamp: int) -> bool:
    """Such a cloud may pass for a second LiDAR's, and then shares the pose of the bag's scan."""
    return abs(math.remainder(stamp - START, PERIOD)) < MOMENT


def _reckoned(stamp: int) -> np.ndarray:
    pose = inverse(base_at(START)) @ base_at(stamp)
    return make_pose(pose[:3, :3], _WHEEL_SCALE * pose[:3, 3])


def _wheels(stamp: int) -> Odometry:
    return ros.odometry(stamp, 'odom', 'base_link', _reckoned(stamp), np.zeros((6, 6)))


def _laser(stamp: int) -> LaserScan:
    ranges = [5.0] * 360
    return LaserScan(header=ros.header(stamp, 'lidar'), angle_increment=0.017, range_max=50.0, ranges=ranges)


def _image_info(stamp: int) -> CameraInfo:
    return camera_info(CAMERA, 'optical')


def _imu(stamp: int) -> Imu:
    return Imu(header=ros.header(stamp, 'base_link'), linear_acceleration=Vector3(z=9.81))


def _initial_pose(stamp: int) -> PoseWithCovarianceStamped:
    return PoseWithCovarianceStamped(header=ros.header(stamp, 'map'))


def _mounting(stamp: int) -> TFMessage:
    return ros.transform(stamp, 'base_link', 'lidar', _MOUNT)


def _path(stamp: int) -> Path:
    return Path(header=ros.header(stamp, FORGED), poses=[PoseStamped(header=ros.header(stamp, FORGED))])


def _camera(stamp: int) -> CameraInfo:
    return camera_info(PINHOLE, 'camera')
