"""The `image_matching` node: images and depth in, `matches` out."""

from functools import partial

from sensor_msgs.msg import CameraInfo, Image, PointCloud2

from robust_perception.io.images import opencv
from robust_perception.io.messages.point_cloud2 import encode_fields
from robust_perception.keypoints.keyframes import ImagePipeline, ImageReport
from robust_perception.nodes.diagnostics import ERROR, OK, WARN
from robust_perception.nodes.process import Process
from robust_perception.nodes.ros_messages import ros
from robust_perception.nodes.sensor_input import LatchedSensorInput, SensorInput
from robust_perception.nodes.solver_node import SolverNode
from robust_perception.parameters.declarations import ImageNodeSettings
from robust_perception.simulation import warm_up


class ImageMatchingNode(SolverNode[ImageNodeSettings]):
    def __init__(self, process: Process) -> None:
        super().__init__('image_matching', ImageNodeSettings, process)
        names = {topic: self.resolve_topic_name(topic) for topic in ('image', 'depth', 'camera_info')}
        self._pipeline = ImagePipeline(self.settings, names)
        self.diagnostics.counts.update(received_images=0, dropped_images=0)

    def load_solvers(self) -> None:
        warm_up.warm_up_model('absolute_pose')

    def advertise(self) -> None:
        opencv()  # Without it the node does not start, and says why.
        self._matches = self.output(PointCloud2, 'matches')

    def subscribe(self) -> None:
        self.follow_tf(self._pipeline.frames, lambda: None)
        self._camera = LatchedSensorInput(self, CameraInfo, 'camera_info', 'auto', self._on_camera_info)
        self.while_active.callback(self._camera.close)
        self._depth = self.sensor(Image, 'depth', self._pipeline.add_depth, 5)
        self._images: SensorInput = self.sensor(Image, 'image', self._on_image, 5)

    def apply(self, settings: ImageNodeSettings, names: set[str]) -> None:
        self.worker.command(partial(self._pipeline.configure, settings), replacing='settings')

    def forget_inputs(self) -> None:
        self._pipeline.has_depth = False

    def reset(self) -> None:
        self._pipeline.reset()
        super().reset()

    def watch_inputs(self) -> None:
        self._camera.adapt()
        self.warn('silence', self._images.silence())

    def _on_camera_info(self, message: CameraInfo) -> None:
        self._pipeline.camera_info = message

    def _on_image(self, message: Image) -> None:
        self.warn('silence', None)
        self._pipeline.has_depth = self._pipeline.has_depth or self._depth.is_published
        self.diagnostics.counts['received_images'] += 1
        self.worker.offer(lambda: self._report(self._pipeline.process(message)), self.settings.queue_size)
        self.diagnostics.counts['dropped_images'] = self.worker.dropped

    def _report(self, report: ImageReport) -> None:
        if not self.active:
            return
        if report.columns:
            self._matches.publish(encode_fields(report.columns, ros.header(report.stamp, report.frame)))
        level = OK if report.status == 'ok' else ERROR if report.status.startswith('bad_') else WARN
        self.diagnostics.result(level, report.status, report.reason, report.values)
