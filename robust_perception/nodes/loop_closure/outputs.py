"""The loop node's publishers."""

from typing import Any

import numpy as np
from geometry_msgs.msg import PoseWithCovarianceStamped
from nav_msgs.msg import Odometry, Path
from sensor_msgs.msg import NavSatFix
from tf2_msgs.msg import TFMessage
from visualization_msgs.msg import Marker, MarkerArray

from robust_perception.geometry.poses import pose_values
from robust_perception.nodes.bulk_messages import serialised_markers, serialised_path, serialised_transforms
from robust_perception.nodes.delivery.outbox import Outbox
from robust_perception.nodes.qos import LATCHED
from robust_perception.nodes.ros_messages import GREEN, RED, marker, ros
from robust_perception.nodes.solver_node import SolverNode
from robust_perception.slam.backend.report import CorrectedPose, Drawing, LoopReport
from robust_perception.slam.keys import identity_of
from robust_perception.slam.map.assembly import CorrectedPath
from robust_perception.slam.timeline import stamp_at


class LoopOutputs:
    def __init__(self, node: SolverNode[Any]) -> None:
        advertise = node.output
        self._verdicts = Outbox(node, Odometry, ['~/accepted', '~/rejected'], ros.edge)
        self._pose = advertise(PoseWithCovarianceStamped, '~/pose')
        self._fix_verdicts = Outbox(node, NavSatFix, ['~/accepted_fixes', '~/rejected_fixes'], ros.fix)
        self._fix = advertise(NavSatFix, '~/fix')
        self._path = advertise(Path, '~/path', LATCHED)
        self._poses = advertise(TFMessage, '~/poses', LATCHED)
        self._markers = advertise(MarkerArray, '~/markers', LATCHED)
        self.tf = advertise(TFMessage, '/tf', 100)
        self._last_pose: CorrectedPose | None = None
        self._run = 0

    @property
    def poses_wanted(self) -> bool:
        return bool(self._poses.get_subscription_count())

    def tell(self, report: LoopReport, run: int) -> None:
        """With another `run`, the earlier verdicts are on a graph that is gone."""
        if run != self._run:
            self._run = run
            self._verdicts.forget()
            self._fix_verdicts.forget()
        self._verdicts.put((identity_of(edge), not accepted, edge) for edge, accepted in report.decisions)
        self._fix_verdicts.put((fix.stamp, not accepted, fix) for fix, accepted in report.fix_decisions)

    def show_pose(self, report: LoopReport, frame: str, base_frame: str) -> None:
        """Publish it, if it has changed."""
        pose, last = report.pose, self._last_pose
        if pose is None or (last and last.stamp == pose.stamp and np.array_equal(last.pose, pose.pose)):
            return
        if self._pose.get_subscription_count():
            self._last_pose = pose
            self._pose.publish(ros.stamped_pose(pose.stamp, frame, pose.pose, pose.covariance()))
        if report.earth and self._fix.get_subscription_count():
            self._last_pose = pose
            self._fix.publish(ros.fix(pose.as_fix(base_frame, report.earth)))

    def draw(self, drawing: Drawing, path: CorrectedPath) -> None:
        frame, times, poses, steps, stored = path
        stamps = np.array([stamp_at(each, steps) for each in times.tolist()], np.int64) if steps else times
        stamp = stamp_at(int(times.max(initial=0)), steps)
        self._path.publish(serialised_path(stamp, frame, stamps, poses))
        if self.poses_wanted:
            keys = [*map(str, drawing.keys), *(stored or ())]
            if stored:
                stamps = np.append(stamps, [0] * len(stored))
                poses = np.vstack([poses, pose_values(np.array(list(stored.values())))])
            self._poses.publish(serialised_transforms(frame, keys, stamps, poses))
        kinds = ('accepted', drawing.accepted, GREEN, 0.1), ('rejected', drawing.rejected, RED, 0.03)
        header, lines = ros.header(stamp, frame), Marker.LINE_LIST
        markers = [
            marker(header, name, lines, len(ends), width, colour) for name, ends, colour, width in kinds
        ]
        self._markers.publish(serialised_markers(markers, [ends.reshape(-1, 3) for _, ends, *_ in kinds]))
