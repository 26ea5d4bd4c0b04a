"""The settings of the map's cloud and its occupancy grid."""

from dataclasses import dataclass

from robust_perception.settings import Settings, setting


@dataclass(frozen=True)
class GridSettings(Settings):
    grid_resolution: float = setting(
        0.0, "The size of the grid's cells. 0 takes it from the voxel.", unit='m'
    )
    obstacle_heights: tuple[float, float] = setting(
        (0.0, 0.0),
        'What stands between these heights above the ground is an obstacle. An end at 0 is chosen.',
        unit='m',
    )


@dataclass(frozen=True)
class MapSettings(GridSettings):
    map_voxel: float = setting(0.0, 'The map is downsampled to this size. 0 takes `voxel`.', unit='m')
    remove_moving: bool = setting(True, 'Leaves out of the map what other keyframes saw through.')
