"""The nodes' settings. Importing this needs no ROS."""

from dataclasses import dataclass

from robust_perception.pipelines.scan_settings import ScanPipelineSettings
from robust_perception.settings import Settings, setting


@dataclass(frozen=True)
class NodeSettings(Settings):
    publish_tf: bool = setting(True, 'Publish the transform on /tf.')
    qos: str = setting(
        'auto',
        'Reliability of the main input. auto is reliable when every publisher is, and else best effort.',
        choices=('auto', 'reliable', 'best_effort'),
    )
    queue_size: int = setting(
        1, 'Inputs that may wait for the solver. Older ones are dropped and counted.', low=1, high=1000
    )
    autostart: bool = setting(True, 'Configure and activate at start, with no lifecycle manager.')


@dataclass(frozen=True)
class ScanNodeSettings(NodeSettings, ScanPipelineSettings):
    pass
