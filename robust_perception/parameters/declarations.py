"""The nodes' settings. Importing this needs no ROS."""

from dataclasses import dataclass

from robust_perception.kernels.threads import THREADS
from robust_perception.keypoints.settings import ImageSettings, MatchPipelineSettings
from robust_perception.settings import Settings, setting
from robust_perception.slam.backend.settings import BackendSettings
from robust_perception.slam.map.settings import GridSettings
from robust_perception.slam.odometry.settings import ScanOdometrySettings
from robust_perception.slam.places.settings import PlaceSettings

_MAPS = '~/.ros/place_matching'


@dataclass(frozen=True)
class NodeSettings(Settings):
    qos: str = setting(
        'auto',
        'Reliability of the main input. auto is reliable when every publisher is, and else best effort.',
        choices=('auto', 'reliable', 'best_effort'),
    )
    autostart: bool = setting(True, 'Configure and activate at start, with no lifecycle manager.')
    threads: int = setting(THREADS.default, THREADS.help, high=THREADS.high)


@dataclass(frozen=True)
class TransformNodeSettings(NodeSettings):
    publish_tf: bool = setting(True, 'Publish the transform on /tf.')


@dataclass(frozen=True)
class QueueNodeSettings(NodeSettings):
    queue_size: int = setting(
        1, 'Inputs that may wait for the solver. Older ones are dropped and counted.', low=1, high=1000
    )


@dataclass(frozen=True)
class SensorNodeSettings(QueueNodeSettings, TransformNodeSettings):
    pass


@dataclass(frozen=True)
class CorrectingNodeSettings(TransformNodeSettings):
    tf_rate: float = setting(20.0, 'How often map to odom is sent.', unit='Hz', low=0.1, high=1000)
    tf_lead: float = setting(
        0.2, 'How far ahead map to odom is stamped, so that lookups need not wait for it.', unit='s', high=10
    )


@dataclass(frozen=True)
class LidarNodeSettings(CorrectingNodeSettings):
    sensor: str = setting(
        'auto',
        'The topic of the scans. auto takes the one that is remapped, or else `points` if it has a '
        'publisher, or else `scan`.',
        choices=('auto', 'points', 'scan'),
        read_only=True,
    )


@dataclass(frozen=True)
class ScanNodeSettings(LidarNodeSettings, SensorNodeSettings, GridSettings, ScanOdometrySettings):
    nav2: bool = setting(
        False,
        'Leaves the topic `map` to Nav2, and in a map database publishes its occupancy grid there.',
        read_only=True,
    )
    more_points: str = setting(
        '',
        'The topics of further LiDARs, with commas between. Their scans join those on `points` or `scan`.',
        read_only=True,
    )
    map_folder: str = setting(
        _MAPS, 'The folder that a `map_file` cannot leave if it is set while the node runs.', read_only=True
    )


@dataclass(frozen=True)
class MatchNodeSettings(SensorNodeSettings, MatchPipelineSettings):
    pass


@dataclass(frozen=True)
class ImageNodeSettings(QueueNodeSettings, ImageSettings):
    pass


@dataclass(frozen=True)
class PlaceNodeSettings(LidarNodeSettings, PlaceSettings):
    publish_tf: bool = setting(True, "In a team, publish map to this robot's odom on /tf.")
    queue_size: int = setting(
        20, 'Chosen scans that may wait to be matched. Older ones are dropped and counted.', low=1, high=1000
    )
    nav2: bool = setting(False, 'Publishes the occupancy grid, latched, on `map`.', read_only=True)
    map_rate: float = setting(0.5, 'The highest rate of `~/map` and `map`.', unit='Hz', low=0.001, high=100)
    save_file: str = setting(
        'map.pcd',
        'The .pcd or .ply that `~/save_map` writes in `save_folder`, beside its database and grid.',
    )
    save_folder: str = setting(_MAPS, 'The folder that `save_file` cannot leave.', read_only=True)


@dataclass(frozen=True)
class LoopNodeSettings(CorrectingNodeSettings, BackendSettings):
    path_rate: float = setting(
        1.0, 'The highest rate of `~/path` and `~/markers`.', unit='Hz', low=0.01, high=100
    )
