"""The `scan_registration` node: subscriptions in, scan odometry on the worker, publishers out."""

import os
from functools import partial
from pathlib import Path

import numpy as np
from geometry_msgs.msg import PoseWithCovarianceStamped
from nav_msgs.msg import Odometry
from rclpy.qos import QoSProfile, ReliabilityPolicy
from sensor_msgs.msg import Imu, PointCloud2

from robust_perception.errors import InputError
from robust_perception.io.clouds.reader import read_cloud
from robust_perception.io.files import confined
from robust_perception.io.messages.fields import frame_name, pose_of
from robust_perception.io.messages.point_cloud2 import decode_points
from robust_perception.kernels.preloading import preload
from robust_perception.nodes.diagnostics import ERROR, OK, WARN
from robust_perception.nodes.process import Process
from robust_perception.nodes.qos import LATCHED
from robust_perception.nodes.scan_registration.outputs import ScanOutputs
from robust_perception.nodes.sensor_input import SensorInput
from robust_perception.nodes.sensor_node import SensorNode
from robust_perception.parameters.declarations import ScanNodeSettings
from robust_perception.replay.sources import topic_list
from robust_perception.scans.usability import too_few_points
from robust_perception.simulation import warm_up
from robust_perception.slam.measurements import ImuReading, LidarScan, OdometryPose
from robust_perception.slam.odometry.report import ScanReport
from robust_perception.slam.odometry.scan_odometry import ScanOdometry
from robust_perception.slam.system import Stage

_AID_DEPTH = 1000


class ScanRegistrationNode(SensorNode[ScanNodeSettings]):
    """Methods named `_on_*` run on the executor. They hand everything slow to the worker."""

    _pipeline: ScanOdometry
    _takes_livox = True

    def __init__(self, process: Process) -> None:
        super().__init__('scan_registration', ScanNodeSettings, process, 'points', 'scans')
        self._pipeline = ScanOdometry(self.settings)
        process.system.attach_odometry(self._pipeline, Stage(self._offer, self._deliver))
        self._other_inputs: dict[str, SensorInput] = {}
        self.diagnostics.counts.update(poses=0, refused=0)
        self._launch_map_file = self.settings.map_file
        if self.settings.map_file:
            self.worker.command(self._load_first_map)

    def load_solvers(self) -> None:
        preload(warm_up.warm_up_scans)

    def advertise(self) -> None:
        super().advertise()
        self._outputs = ScanOutputs(self.output)

    def subscribe(self) -> None:
        super().subscribe()
        self._other_inputs = {
            topic: self.sensor(PointCloud2, topic, partial(self._on_cloud, topic=topic), livox=True)
            for topic in topic_list(self.settings.more_points)
        }
        if self.settings.use_odom:
            self._other_inputs['odom'] = self.sensor(Odometry, 'odom', self._on_odom, _AID_DEPTH)
        self.input(
            Imu, 'imu', self._on_imu, QoSProfile(depth=_AID_DEPTH, reliability=ReliabilityPolicy.BEST_EFFORT)
        )
        self.input(PoseWithCovarianceStamped, 'initialpose', self._on_initial_pose, 1)
        # A map server latches its map, and a bag or a script may not.
        for qos in (LATCHED, 1):
            self.input(PointCloud2, 'map', self._on_map, qos)

    def apply(self, settings: ScanNodeSettings, names: set[str]) -> None:
        # Read here, so that a bad file is refused with its cause. Setting the same name reloads it.
        if 'map_file' in names and (settings.map_file or self.settings.map_file):
            points = _usable(read_cloud(self._map_path(settings.map_file))) if settings.map_file else None
            self.diagnostics.fault('map', None)
            self.worker.command(partial(self._pipeline.set_map, points, ''), replacing='map')
        super().apply(settings, names)

    def _map_path(self, name: str) -> Path:
        """Whoever launched the node may name any file, and a DDS peer only that one or one in the folder."""
        if name != self._launch_map_file:
            return confined(self.settings.map_folder, name, 'map')
        # A parameter file that was dumped may hold a name in the folder.
        given, in_folder = map(os.path.expanduser, (name, f'{self.settings.map_folder}/{name}'))
        return Path(in_folder if os.path.exists(in_folder) and not os.path.exists(given) else given)

    def watch_inputs(self) -> None:
        super().watch_inputs()
        for topic, source in self._other_inputs.items():
            self.warn(f'no_{topic}', source.silence())
        self.process.system.expire(self.now)

    def _take(self, message: PointCloud2, topic: str) -> None:
        self.process.system.add(LidarScan(message, self.now, topic))

    def _redo(self) -> None:
        if self.active and (report := self._pipeline.redo()):
            self.process.system.follow_scan(report)

    def _on_imu(self, message: Imu) -> None:
        self.process.system.add(reading := ImuReading.of(message, self.now))
        self._extrapolate(reading.stamp, of_imu=True)

    def _on_odom(self, message: Odometry) -> None:
        self.process.system.add(odometry := OdometryPose.of(message, self.now))
        self._extrapolate(odometry.stamp, of_imu=False)

    def _extrapolate(self, stamp: int, of_imu: bool) -> None:
        if self._outputs.wants_predictions and (estimate := self._pipeline.extrapolator.at(stamp, of_imu)):
            self._outputs.predict(stamp, estimate)

    def _on_initial_pose(self, message: PoseWithCovarianceStamped) -> None:
        self.worker.command(partial(self._set_initial_pose, message), replacing='initial pose')

    def _on_map(self, message: PointCloud2) -> None:
        if self.settings.map_file:
            return
        try:
            points = _usable(decode_points(message))
        except InputError as error:
            self.diagnostics.fault('map', f'ignoring a map: {error}')
        else:
            self.diagnostics.fault('map', None)
            frame = frame_name(message.header.frame_id)
            self.worker.command(partial(self._take_map, points, frame), replacing='map')

    def _set_initial_pose(self, message: PoseWithCovarianceStamped) -> None:
        try:
            if self._pipeline.settings.reference == 'map':
                pose = pose_of(message.pose.pose.position, message.pose.pose.orientation)
                self._pipeline.set_initial_pose(frame_name(message.header.frame_id), pose)
                self._redo()
        except InputError as error:
            self.diagnostics.result(ERROR, 'bad_input', f'ignoring the initial pose: {error}')

    def _load_first_map(self) -> None:
        try:
            self._pipeline.set_map(_usable(read_cloud(self._map_path(self._launch_map_file))))
        except InputError as error:
            self.diagnostics.fault('map', f'map_file: {error}')

    def _take_map(self, points: np.ndarray, frame: str) -> None:
        if self._pipeline.set_map(points, frame) and self.settings.reference == 'map':
            self._redo()

    def _report(self, report: ScanReport) -> None:
        if report.went_back:
            self.diagnostics.passing('rewind', report.went_back)
        self._awaits_transform = report.status == 'no_transform' or bool(report.warning)
        self._send_transform(report.scan.stamp, report.link)
        self._outputs.publish(report)
        self._outputs.show_reference(self._pipeline.reference, self._pipeline.world_frame, report.scan.stamp)
        self.diagnostics.counts['poses' if report.estimate else 'refused'] += 1
        method = self._pipeline.settings.method
        values = {'method': method, **report.values, 'rewound': bool(report.went_back)}
        if report.estimate is None:
            level = ERROR if report.status == 'bad_input' else WARN
            self.diagnostics.result(level, report.status, f'no pose: {report.reason}', values)
        elif warnings := [
            *filter(None, [report.warning * self.settings.publish_tf]),
            *report.doubts.values(),
        ]:
            self.diagnostics.result(WARN, report.status, '; '.join(warnings), values)
        else:
            self.diagnostics.result(OK, report.status, report.reason, values)


def _usable(points: np.ndarray) -> np.ndarray:
    """An empty map must not take the place of a good one."""
    if refusal := too_few_points(points[np.isfinite(points).all(axis=1)], 'map'):
        raise InputError(refusal.reason)
    return points
