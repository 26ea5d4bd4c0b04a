"""The `match_estimation` node: subscriptions in, the pipeline on the worker, publishers out."""

import time
from functools import partial

from sensor_msgs.msg import CameraInfo

from robust_perception.kernels.preloading import preload
from robust_perception.keypoints.estimation import CAMERA_TOPICS, MatchPipeline
from robust_perception.keypoints.report import MatchReport
from robust_perception.nodes.diagnostics import ERROR, OK, WARN
from robust_perception.nodes.match_estimation.outputs import MatchOutputs
from robust_perception.nodes.process import Process
from robust_perception.nodes.sensor_input import LatchedSensorInput
from robust_perception.nodes.sensor_node import SensorNode
from robust_perception.parameters.declarations import MatchNodeSettings
from robust_perception.simulation import warm_up

_LONG_SECONDS = 1.0


class MatchEstimationNode(SensorNode[MatchNodeSettings]):
    _pipeline: MatchPipeline

    def __init__(self, process: Process) -> None:
        super().__init__('match_estimation', MatchNodeSettings, process, 'matches', 'messages')
        self._pipeline = MatchPipeline(self.settings)
        self._pipeline.topic_names = {topic: self.resolve_topic_name(topic) for topic in CAMERA_TOPICS}
        self._pipeline.progress = self._on_progress
        self.diagnostics.counts.update(solved=0, refused=0)

    def load_solvers(self) -> None:
        preload(warm_up.warm_up_matches, lazily=True)
        warm_up.warm_up_model(self.settings.model)

    def advertise(self) -> None:
        super().advertise()
        self._outputs = MatchOutputs(self.output)

    def subscribe(self) -> None:
        self._cameras = [
            LatchedSensorInput(self, CameraInfo, topic, 'auto', partial(self._on_camera_info, topic))
            for topic in CAMERA_TOPICS
        ]
        for each in self._cameras:
            self.while_active.callback(each.close)
        super().subscribe()

    def clean_up(self) -> None:
        super().clean_up()
        self._pipeline.camera_infos = {}

    def watch_inputs(self) -> None:
        super().watch_inputs()
        for each in self._cameras:
            each.adapt()

    def _on_camera_info(self, topic: str, message: CameraInfo) -> None:
        self._pipeline.camera_infos[topic] = message
        self.worker.command_once(self._redo_if_calibrated)

    def _redo_if_calibrated(self) -> None:
        self._deliver(self._pipeline.redo_if_calibrated())

    def _on_progress(self, share: float, phrase: str) -> None:
        self.worker.checkpoint()
        if (seconds := time.monotonic() - self.worker.job_started) > _LONG_SECONDS:
            message = f'searching for {seconds:.0f} s: {share:.0%}, {phrase}; a deadline would end it'
            self.diagnostics.ongoing('searching', message, {'progress': share})

    def _report(self, report: MatchReport) -> None:
        self._awaits_transform = report.status == 'no_transform' or bool(report.tf_fault)
        self._send_transform(report.stamp, report.link)
        self._outputs.publish(report)
        self.diagnostics.counts['solved' if report.status == 'ok' else 'refused'] += 1
        warnings = list(report.warnings)
        if report.tf_fault and self.settings.publish_tf:
            warnings.append(report.tf_fault)
        if report.status == 'ok':
            level, verdict = WARN if warnings else OK, report.reason
        else:
            level = ERROR if report.status.startswith('bad_') else WARN
            verdict = f'no answer: {report.reason}'
        self.diagnostics.result(level, report.status, '; '.join([verdict, *warnings]), report.values)
