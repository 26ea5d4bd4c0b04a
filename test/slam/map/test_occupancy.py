import numpy as np
import pytest
from scipy import ndimage

from benchmarks.map_quality import cells_at
from robust_perception.errors import InputError
from robust_perception.geometry.poses import make_pose, transform, turn_by, yaw_rotation
from robust_perception.scans.downsampling import downsample
from robust_perception.simulation.scene import Scene, box, convex
from robust_perception.slam.map import occupancy
from robust_perception.slam.map.occupancy import FREE, OCCUPIED, UNKNOWN, occupancy_grid
from robust_perception.slam.map.placed import PlacedScan

VOXEL = 0.2
GROUND = box((0, 0, -1), (200, 200, 1))
ASKEW = make_pose(yaw_rotation(0.6), [-100, 40, 7])


def scans_in(parts, poses, **sensor):
    scene, random = Scene(parts), np.random.default_rng(0)
    return [PlacedScan(downsample(scene.scan(pose, random, **sensor), VOXEL)[0], pose) for pose in poses]


def along_x(places, height=1.0):
    return [make_pose(None, [x, 0, height]) for x in places]


def at(grid, *places):
    return cells_at(grid, np.array(places, float)).tolist()


def room(**sensor):
    """16 by 8 m with a ceiling and a crate, askew to the map's axes."""
    parts = [GROUND, box((0, 0, 2.6), (17, 9, 0.2)), box((2, 2, 0), (1, 1, 0.8))]
    for side in (1, -1):
        parts += [box((8.1 * side, 0, 0), (0.2, 8.4, 2.6)), box((0, 4.1 * side, 0), (16.4, 0.2, 2.6))]
    scans = scans_in(parts, along_x([-6, -3, 0, 3, 6]), **sensor)
    return [scan._replace(pose=ASKEW @ scan.pose) for scan in scans]


@pytest.mark.parametrize('resolution', [0.0, 0.04, 0.3])
@pytest.mark.parametrize('sensor', [{'beams': 16, 'elevations': (-15, 15)}, {'elevations': (-45, 45)}])
def test_a_room_is_free_under_its_ceiling_and_its_walls_do_not_leak(sensor, resolution):
    grid = occupancy_grid(room(**sensor), [], VOXEL, resolution)
    floor = transform(ASKEW, np.mgrid[-7.4:7.4:0.1, -3.4:0.9:0.1, :1].reshape(3, -1).T)
    assert (cells_at(grid, floor) == FREE).all()
    crate = transform(ASKEW, np.array([[2, y, 0] for y in np.arange(1.3, 1.7, 0.02)]))
    assert OCCUPIED in cells_at(grid, crate)
    # Even diagonally and through unknown cells, nothing leads out.
    regions = ndimage.label(np.pad(grid.cells, 1) != OCCUPIED, np.ones((3, 3)))[0]
    assert regions[0, 0] not in cells_at(grid._replace(cells=regions[1:-1, 1:-1]), floor)
    assert (grid.cells.dtype, grid.resolution) == (np.int8, resolution or 0.1)
    corner = np.array(grid.origin) / grid.resolution
    assert corner == pytest.approx(np.round(corner))


def test_a_ramp_is_free_and_what_stands_on_it_is_not():
    ramp = convex(np.array([(x, y, z) for x, z in ((5, 0), (45, 0), (45, 6)) for y in (-20, 20)], float))
    poses = along_x([-3, 0, 3])
    poses += [make_pose(turn_by(np.array([0, -0.15, 0])), [x, 0, 0.15 * (x - 5) + 1]) for x in (6, 9, 12, 15)]
    grid = occupancy_grid(scans_in([GROUND, ramp, box((14, 4, 0), (0.2, 1, 2.3))], poses), [], VOXEL)
    assert (cells_at(grid, np.mgrid[-5:20:0.1, -5:2:0.1].reshape(2, -1).T) == FREE).all()
    assert OCCUPIED in at(grid, (13.85, 4), (13.95, 4))


def test_a_second_pass_that_drifted_in_height_adds_no_obstacle():
    scans = scans_in([GROUND], along_x([0, 3]))
    higher = [scan._replace(pose=make_pose(None, [0, 0, 0.7]) @ scan.pose) for scan in scans]
    assert set(occupancy_grid(scans + higher, [], VOXEL).cells.flat) == {UNKNOWN, FREE}


def test_the_floor_is_no_obstacle_to_a_sensor_that_is_put_down():
    scans = scans_in([GROUND], along_x([0, 3, 6], 1.5) + along_x([9], 0.4))
    assert OCCUPIED not in occupancy_grid(scans, [], VOXEL).cells


def test_the_heights_say_whether_a_crown_and_a_crate_are_obstacles():
    scans = scans_in([GROUND, box((8, 0, 2), (2, 2, 1)), box((0, 5, 0), (2, 0.1, 0.6))], along_x([-2, 0, 2]))

    def are_obstacles(heights):
        grid = occupancy_grid(scans, [], VOXEL, heights=heights)
        return OCCUPIED in at(grid, (6.95, 0), (7.05, 0)), OCCUPIED in at(grid, (0, 4.95), (0, 5.05))

    assert are_obstacles((0, 0)) == (False, True)
    assert are_obstacles((1, 3)) == (True, False)


def test_a_path_frees_the_unknown_but_opens_no_wall():
    scans = scans_in([GROUND, box((5.1, 0, 0), (0.1, 60, 3))], along_x([-2, 0, 2]))
    grid = occupancy_grid(scans, [np.array([[0, 0, 1.0], [50, 0, 1]]), np.empty((0, 3))], VOXEL)
    assert at(grid, (5.05, 0), (30, 0), (30, 1)) == [OCCUPIED, FREE, UNKNOWN]


def test_a_grid_too_large_is_coarsened_unless_its_resolution_was_asked_for(monkeypatch):
    monkeypatch.setattr(occupancy, '_MOST_CELLS', 100_000)
    assert occupancy_grid(room(), [], VOXEL).resolution == 0.2
    with pytest.raises(InputError, match='coarser resolution'):
        occupancy_grid(room(), [], VOXEL, 0.1)


def test_an_empty_scan_is_passed_over_and_bad_input_is_named():
    scans, empty = room(), PlacedScan(np.empty((0, 3)), ASKEW)
    assert np.array_equal(
        occupancy_grid([empty, *scans], [], VOXEL).cells, occupancy_grid(scans, [], VOXEL).cells
    )
    with pytest.raises(InputError, match='no points'):
        occupancy_grid([empty], [], VOXEL)
    with pytest.raises(InputError, match='heights'):
        occupancy_grid(scans, [], VOXEL, heights=(2, 1))
    with pytest.raises(InputError, match='resolution'):
        occupancy_grid(scans, [], VOXEL, -1)
