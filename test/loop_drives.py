"""Small drives for the loop closure tests. The messages need no ROS."""

from types import SimpleNamespace as Fields

import numpy as np

from robust_perception.geometry.frame_tree import SECOND
from robust_perception.geometry.poses import inverse, make_pose, pose_values, yaw_rotation
from robust_perception.slam.measurements import OdometryPose, edge_of

COVARIANCE = np.diag(np.square([0.03, 0.03, 0.03, 0.005, 0.005, 0.005]))
LAP = 40
TRUE_LOOPS = [(place, place + LAP) for place in (0, 2, 4, 6, 8)]
DIAGONAL = (5, 25)


def planar(x=0.0, y=0.0, yaw=0.0):
    return make_pose(yaw_rotation(yaw), np.array([x, y, 0.0]))


def stamp(place):
    return 10 * SECOND + round(place * SECOND)


def message(time, first, second, pose, covariance=COVARIANCE):
    """With the fields of a nav_msgs/Odometry."""
    values = pose_values(pose[None])[0]
    mean = Fields(
        position=Fields(**dict(zip('xyz', values[:3], strict=True))),
        orientation=Fields(**dict(zip('xyzw', values[3:], strict=True))),
    )
    return Fields(
        header=Fields(stamp=Fields(sec=time // SECOND, nanosec=time % SECOND), frame_id=str(first)),
        child_frame_id=str(second),
        pose=Fields(pose=mean, covariance=np.ravel(covariance)),
    )


class Square:
    """Round a square of 10 m, a metre and a second a step. Each method gives messages with their topics."""

    def __init__(self, count=50, build=message, key=str, covariance=COVARIANCE, origin=None):
        self.count, self.build, self.key, self.covariance = count, build, key, covariance
        self.truth, self.reckoned = [np.eye(4)], [np.eye(4) if origin is None else origin]
        random = np.random.default_rng(1)
        for place in range(1, count):
            step = planar(1.0, 0.0, np.pi / 2 * (place % 10 == 0))
            self.truth.append(self.truth[-1] @ step)
            self.reckoned.append(self.reckoned[-1] @ step @ planar(*random.normal(0, [0.03, 0.03, 0.005])))

    def edges(self, start=0, stop=None):
        steps = range(start + 1, stop or self.count)
        return [
            self._edge(
                'odometry_edges', each - 1, each, inverse(self.reckoned[each - 1]) @ self.reckoned[each]
            )
            for each in steps
        ]

    def odom(self, start=0, stop=None):
        return [
            ('odom', self.build(stamp(each), 'odom', 'base', self.reckoned[each], COVARIANCE))
            for each in range(start, stop or self.count)
        ]

    def loop(self, first, second, claim=None):
        if claim is None:
            noise = np.random.default_rng([first, second]).normal(0, [0.03, 0.03, 0.005])
            claim = inverse(self.truth[first]) @ self.truth[second] @ planar(*noise)
        return self._edge('loop_candidates', first, second, claim)

    def loops(self):
        """Five true ones, and one across the diagonal."""
        return [self.loop(*pair) for pair in TRUE_LOOPS] + [self.loop(*DIAGONAL, np.eye(4))]

    def verdicts(self):
        """The right ones on `loops`, by their keys."""
        return {self.keys(*pair): pair != DIAGONAL for pair in [*TRUE_LOOPS, DIAGONAL]}

    def keys(self, first, second):
        return str(self.key(first)), str(self.key(second))

    def _edge(self, topic, first, second, pose):
        return topic, self.build(stamp(second), *self.keys(first, second), pose, self.covariance)


def feed(backend, messages):
    for topic, each in messages:
        if topic == 'odom':
            backend.intake.add_odometry(OdometryPose.of(each))
        else:
            backend.intake.add_edges([edge_of(each, topic == 'odometry_edges')])
    return backend


def told(report):
    return {(edge.first, edge.second): accepted for edge, accepted in report.decisions}


def distance(pose, truth):
    return np.linalg.norm(pose[:3, 3] - truth[:3, 3])
