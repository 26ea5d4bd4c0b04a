"""Simulated scans along a town's road, shared by the tests of the pipeline, the node and the command."""

from functools import cache

import numpy as np

from robust_perception.geometry.frame_tree import SECOND
from robust_perception.geometry.poses import inverse, make_pose, pose_error, transform, yaw_rotation
from robust_perception.simulation.drives import drifting, write_drive
from robust_perception.simulation.town import lane_pose, road_pose, town

VOXEL = 0.3
# A sensor mounted off-centre and turned, on a base that rides the road.
MOUNT = make_pose(yaw_rotation(0.7), np.array([0.5, -0.2, 0.4]))
ROUND_TRIP = np.array(
    [*map(lane_pose, range(0, 45, 5)), *(lane_pose(each, True) for each in range(42, 0, -5))]
)


@cache
def _town(seed):
    return town(np.random.default_rng(seed))


def scan_from(pose, seed=0):
    return _town(seed).scan(pose, np.random.default_rng(1))


def scan_at(distance, seed=0):
    return scan_from(road_pose(distance), seed)


def moved(start, end):
    return inverse(road_pose(start)) @ road_pose(end)


@cache
def town_map():
    return np.vstack([transform(road_pose(each), scan_at(each)) for each in range(0, 40, 5)])


def write_round_trip(folder):
    """Out and back, with drifting odometry."""
    stamps = [SECOND + index * SECOND // 4 for index in range(len(ROUND_TRIP))]
    odometry = drifting(inverse(ROUND_TRIP[0]) @ ROUND_TRIP, np.random.default_rng(0), 3.0)
    write_drive(folder, stamps, (scan_from(pose @ MOUNT) for pose in ROUND_TRIP), odometry, MOUNT)


def assert_near(pose, truth, metres=0.06, degrees=0.3):
    distance, angle = pose_error(pose, truth)
    assert distance < metres
    assert angle < degrees


def write_visit(folder, distances, start=1, seed=0, backwards=False):
    """Along the road, with odometry from its own origin. Returns the true poses."""
    truth = np.array([lane_pose(each, backwards) for each in distances])
    stamps = [start * SECOND + index * SECOND // 4 for index in range(len(truth))]
    odometry = drifting(inverse(truth[0]) @ truth, np.random.default_rng(start))
    write_drive(folder, stamps, (scan_from(pose @ MOUNT, seed) for pose in truth), odometry, MOUNT)
    return truth
