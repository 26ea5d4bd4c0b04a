"""The settings of place matching."""

from dataclasses import dataclass

from robust_perception.scans.settings import SweepSettings
from robust_perception.settings import setting
from robust_perception.slam.backend.settings import BreakSettings, DatabaseSettings
from robust_perception.slam.map.settings import MapSettings

_SPACING_VOXELS = 15


@dataclass(frozen=True)
class PlaceSettings(MapSettings, DatabaseSettings, BreakSettings, SweepSettings):
    keyframe_spacing: float = setting(
        0.0, 'A scan is matched, and may be kept, this far from the last one. 0 takes 15 voxels.', unit='m'
    )
    keyframe_turn: float = setting(0.6, 'A scan is also matched after this turn.', unit='rad', low=0.05)
    drift: float = setting(
        0.1, "The odometry's largest error, as a share of the way. Revisits are sought that far off.", high=10
    )
    min_likeness: float = setting(
        0.17,
        'How alike two places must look from above to be measured. Unrelated ones score 0.1 to 0.3. '
        'Lower values cost time, not safety.',
        high=1,
    )
    proposals: int = setting(2, 'The most revisits that are measured for one scan.', high=20)
    match_neighbours: bool = setting(
        False,
        'Also measures each matched scan against the one before, which straightens wheel odometry between '
        'revisits. Leave it off where `odom` comes from the same scans.',
    )
    max_keyframes: int = setting(
        10_000, 'Past this many, places are still matched but no new one is kept.', low=1, high=1_000_000
    )
    base_frame: str = setting(
        '', "The frame whose pose `odom` gives. Empty takes the messages' `child_frame_id`."
    )
    robot: str = setting(
        '', "This robot's name in a team that shares one `loop_closure`. Empty works alone.", read_only=True
    )

    def spacing(self, voxel: float) -> float:
        return self.keyframe_spacing or _SPACING_VOXELS * voxel
