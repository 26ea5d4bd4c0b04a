"""A furnished room that opens into a long bare corridor along x, and odometry that is driven through it."""

from functools import cache

import numpy as np

from robust_perception.geometry.frame_tree import SECOND
from robust_perception.geometry.poses import make_pose
from robust_perception.io.graphs.loop_records import values_of
from robust_perception.simulation.scene import Scene, box
from robust_perception.slam.measurements import DerivedScan, OdometryPose
from robust_perception.slam.odometry.scan_odometry import ScanOdometry
from robust_perception.slam.odometry.settings import ScanOdometrySettings

START, PERIOD = 1000 * SECOND, SECOND // 5


@cache
def _building():
    random = np.random.default_rng(0)
    parts = [box((40, 0, z), (120, 20, 0.2)) for z in (-0.2, 3)] + [box((-12, 0, 0), (0.2, 12, 3))]
    for side in (1, -1):
        parts += [box((50, 1.4 * side, 0), (100, 0.2, 3)), box((-6, 6 * side, 0), (12, 0.2, 3))]
        parts.append(box((0, 3.7 * side, 0), (0.2, 4.6, 3)))
        for x in random.uniform(-11, -1, 5):
            parts.append(box((x, side * random.uniform(2, 5), 0), tuple(random.uniform(0.5, 1.5, 3)), x))
    return Scene(parts)


@cache
def points_at(x):
    random = np.random.default_rng(round(abs(x) * 1000))
    return _building().scan(
        make_pose(None, [x, 0, 0.8]), random, beams=16, columns=400, elevations=(-15, 15), reach=15
    )


def scan_of(points, stamp, frame='lidar', arrival=0):
    return DerivedScan(stamp, frame, arrival or stamp, lambda: (points, None))


def wheels_at(x, stamp, arrival=0):
    pose = values_of(make_pose(None, [x, 0, 0]))
    return OdometryPose(stamp, 'odom', 'lidar', pose, np.zeros((6, 6)), arrival or stamp)


def odometry(**settings):
    return ScanOdometry(ScanOdometrySettings(transform_timeout=0, **settings))


def drive(places, wheels=None, pipe=None, body=()):
    """The reports of scans at these x. `wheels` are the x that the wheels give."""
    pipe, reports = pipe or odometry(use_odom=wheels is not None), []
    for index, x in enumerate(places):
        stamp = START + index * PERIOD
        if wheels is not None:
            pipe.aids.wheels.add(wheels_at(wheels[index], stamp))
        reports.append(pipe.process(scan_of(np.vstack([points_at(round(x, 3)), *body]), stamp)))
    return reports


def errors_along(reports, places):
    return np.array([each.estimate.pose[0, 3] for each in reports]) - (np.array(places) - places[0])
