"""The settings of scan registration."""

from dataclasses import dataclass

from robust_perception.fitting.applicability import methods_for
from robust_perception.fitting.settings import METHOD_NAMES, FitSettings
from robust_perception.settings import setting

SCAN_METHODS = tuple(name for name in METHOD_NAMES if name in methods_for('rigid') + methods_for('levelled'))


@dataclass(frozen=True)
class ScanSettings(FitSettings):
    method: str = setting('auto', 'How false matches are thrown out.', choices=SCAN_METHODS)
    voxel: float = setting(
        0.0,
        'Clouds are downsampled to this size, and every other length follows from it. 0 chooses one.',
        unit='m',
    )
    min_range: float = setting(0.0, "Drops nearer points, such as the robot's own body.", unit='m')
    max_range: float = setting(0.0, 'Drops farther points. 0 keeps them all.', unit='m')
    levelling: str = setting(
        'auto',
        "Where up comes from: gravity if known and else the scan's surfaces; always the surfaces; or "
        'nowhere, which solves in 6DOF.',
        choices=('auto', 'surfaces', 'none'),
    )
    keypoints: int = setting(
        1000, 'Source keypoints to match. More finds smaller overlaps, more slowly.', low=100, high=20_000
    )
    hypotheses: int = setting(8, 'Competing poses to check against the geometry.', low=4, high=64)
    max_conflict: float = setting(
        0.15,
        'Refuses a pose that puts more than this share of the surfaces where the other scan saw empty space. '
        'Raise it where much of the scene moves.',
        low=0.01,
        high=1,
    )


@dataclass(frozen=True)
class SweepSettings(ScanSettings):
    """For scans that come as messages."""

    deskew: bool = setting(
        True,
        'Undoes the motion during a sweep, if its points carry times. Turn it off where the driver does.',
    )
