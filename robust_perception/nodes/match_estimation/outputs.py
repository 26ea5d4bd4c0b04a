"""The match node's publishers."""

from collections.abc import Callable
from typing import Any

import numpy as np
from geometry_msgs.msg import PoseArray, PoseWithCovarianceStamped
from sensor_msgs.msg import JointState, PointCloud2
from std_msgs.msg import Header
from visualization_msgs.msg import Marker, MarkerArray

from robust_perception.estimate import Estimate
from robust_perception.io.messages.point_cloud2 import encode_fields
from robust_perception.keypoints.drawing import drawing_of
from robust_perception.keypoints.report import MatchReport
from robust_perception.nodes.bulk_messages import serialised_markers
from robust_perception.nodes.ros_messages import GREEN, RED, label, marker, ros


class MatchOutputs:
    def __init__(self, advertise: Callable[..., Any]) -> None:
        self._pose = advertise(PoseWithCovarianceStamped, '~/pose')
        self._poses = advertise(PoseArray, '~/poses')
        # The one standard message that holds a stamp and a plain list of named float64.
        self._model = advertise(JointState, '~/model')
        self._inliers = advertise(PointCloud2, '~/inliers')
        self._markers = advertise(MarkerArray, '~/markers')

    def publish(self, report: MatchReport) -> None:
        header, estimate, pose = ros.header(report.stamp, report.frame), report.estimate, report.pose
        if pose:
            covariance = pose.stated_covariance()
            self._pose.publish(ros.stamped_pose(report.stamp, pose.parent, pose.pose, covariance))
        if report.poses:
            poses = [ros.pose(each.pose) for each in report.poses]
            self._poses.publish(
                PoseArray(header=ros.header(report.stamp, report.poses[0].parent), poses=poses)
            )
        if report.status == 'ok' and report.received and estimate:
            self._model.publish(_model(header, report.groups, estimate))
            masks = [each.inliers for each in report.groups or [estimate]]
            groups = np.einsum(
                'g,gn->n', np.arange(1, len(masks) + 1, dtype=np.uint32), np.array(masks, np.uint32)
            )
            chosen = np.flatnonzero(groups).astype(np.uint32)
            columns = report.received.columns() | ({'group': groups} if report.groups else {})
            columns = {name: values[chosen] for name, values in columns.items()}
            frame = ros.header(report.stamp, report.world or report.frame)
            self._inliers.publish(encode_fields(columns | {'index': chosen}, frame))
        if self._markers.get_subscription_count():
            self._markers.publish(_markers(header, report))


def _model(header: Header, groups: tuple[Estimate, ...], estimate: Estimate) -> JointState:
    entries = _entries(estimate)
    if groups:
        entries = {
            f'{number}/{name}': value
            for number, each in enumerate(groups, 1)
            for name, value in _entries(each).items()
        }
    return JointState(header=header, name=list(entries), position=list(entries.values()))


def _entries(estimate: Estimate) -> dict[str, float]:
    model = estimate.model
    assert model is not None
    letter = 'm' if model.ndim == 2 else 'x'
    entries = {
        letter + ''.join(str(each + 1) for each in place): float(model[place])
        for place in np.ndindex(model.shape)
    }
    return entries | {name: estimate.details[name] for name in ('focal_length',) if name in estimate.details}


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
