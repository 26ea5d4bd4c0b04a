"""The match node's publishers."""

from collections.abc import Callable
from typing import Any

import numpy as np
from geometry_msgs.msg import PoseWithCovarianceStamped
from sensor_msgs.msg import JointState, PointCloud2
from std_msgs.msg import Header
from visualization_msgs.msg import Marker, MarkerArray

from robust_perception.io.messages.point_cloud2 import encode_fields
from robust_perception.keypoints.drawing import drawing_of
from robust_perception.keypoints.report import MatchReport
from robust_perception.nodes.bulk_messages import serialised_markers
from robust_perception.nodes.ros_messages import GREEN, RED, label, marker, ros


class MatchOutputs:
    def __init__(self, advertise: Callable[..., Any]) -> None:
        self._pose = advertise(PoseWithCovarianceStamped, '~/pose')
        # The one standard message that holds a stamp and a plain list of named float64.
        self._model = advertise(JointState, '~/model')
        self._inliers = advertise(PointCloud2, '~/inliers')
        self._markers = advertise(MarkerArray, '~/markers')

    def publish(self, report: MatchReport) -> None:
        header, estimate, pose = ros.header(report.stamp, report.frame), report.estimate, report.pose
        if pose:
            covariance = pose.stated_covariance()
            self._pose.publish(ros.stamped_pose(report.stamp, pose.parent, pose.pose, covariance))
        if report.status == 'ok' and report.received and estimate and estimate.model is not None:
            names, entries = _entry_names(estimate.model), estimate.model.ravel().tolist()
            if 'focal_length' in estimate.details:
                names, entries = [*names, 'focal_length'], [*entries, estimate.details['focal_length']]
            self._model.publish(JointState(header=header, name=names, position=entries))
            chosen = np.flatnonzero(estimate.inliers).astype(np.uint32)
            columns = {name: values[chosen] for name, values in report.received.columns().items()}
            self._inliers.publish(encode_fields(columns | {'index': chosen}, header))
        if self._markers.get_subscription_count():
            self._markers.publish(_markers(header, report))


def _entry_names(model: np.ndarray) -> list[str]:
    letter = 'm' if model.ndim == 2 else 'x'
    return [letter + ''.join(str(each + 1) for each in place) for place in np.ndindex(model.shape)]


def _markers(header: Header, report: MatchReport) -> bytes:
    drawing = drawing_of(report)
    parts = [
        ('inliers', Marker.POINTS, drawing.inliers, drawing.size / 60, GREEN),
        ('outliers', Marker.POINTS, drawing.outliers, drawing.size / 60, RED),
        ('matches', Marker.LINE_LIST, drawing.ends, drawing.size / 300, GREEN),
    ]
    markers = [
        marker(header, name, kind, len(rows), size, colour) for name, kind, rows, size, colour in parts
    ]
    status = label(header, drawing.text, drawing.size / 8)
    for each in (*markers, status):
        each.pose.position = ros.vector(drawing.centre, 'Point')
    return serialised_markers([*markers, status], [*(part[2] for part in parts), np.empty((0, 3))])
