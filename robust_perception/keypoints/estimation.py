"""Matches, calibrations and TF in; a model and its pose out. Messages are those of rclpy or of rosbags."""

import time
from dataclasses import replace
from typing import Any

import numpy as np

from robust_perception.errors import InputError
from robust_perception.estimate import Estimate, Refusal
from robust_perception.fitting.settings import MatchSettings
from robust_perception.geometry.frame_tree import FrameTree, Link, MissingTransform
from robust_perception.io.matches.cameras import camera_on, is_uncalibrated, middle_of
from robust_perception.io.matches.columns import (
    ONE_CAMERA_A_VIEW,
    TWO_VIEWS,
    Cameras,
    Matches,
    unpack_matches,
)
from robust_perception.io.messages.fields import frame_name, stamp_of
from robust_perception.keypoints.poses import FramedPose, framed_pose
from robust_perception.keypoints.report import MatchReport
from robust_perception.keypoints.settings import MatchPipelineSettings
from robust_perception.problems.catalogue import NEEDING_INTRINSICS
from robust_perception.progress import Report, silent

CAMERA_TOPICS = ('source_camera_info', 'camera_info')
"""Of image 1 and of image 2."""


class MatchPipeline:
    """Call it from one thread. `frames` and `camera_infos` may be fed from another."""

    def __init__(self, settings: MatchPipelineSettings) -> None:
        self.settings = settings
        self.frames = FrameTree()
        self.camera_infos: dict[str, Any] = {}
        """The latest CameraInfo on each of `CAMERA_TOPICS`."""
        self.topic_names = {topic: topic for topic in CAMERA_TOPICS}
        """What messages call them, after remapping."""
        self.progress: Report = silent
        """Hears from a long search, and may end it by raising."""
        self.reset()

    def reset(self) -> None:
        """Forget the matches. The calibrations stay, as a latched one would not come again."""
        self._latest: Any = None
        self._lack: Refusal | None = None
        """Why the latest matches had no calibration."""
        self._waiting = False
        """They could not be solved without it."""

    def configure(self, settings: MatchPipelineSettings) -> None:
        """Takes effect on the next `process` or `redo`."""
        self.settings = settings

    def process(self, message: Any) -> MatchReport:
        self._latest = message
        started = time.perf_counter()
        report = self._solve(message)
        report.values['seconds'] = time.perf_counter() - started
        return report

    def redo(self) -> MatchReport | None:
        return None if self._latest is None else self.process(self._latest)

    def redo_if_calibrated(self) -> MatchReport | None:
        """Only matches that had no calibration: a new one of a zoom lens says nothing of older images."""
        if self._lack is None or (cameras := self._cameras()) == self._lack:
            return None
        distorts = not isinstance(cameras, Refusal) and any(camera.distorts for camera in cameras)
        return self.redo() if distorts or self._waiting else None

    def _solve(self, message: Any) -> MatchReport:
        settings, frame = self.settings, frame_name(message.header.frame_id)
        values = {'model': settings.model, 'method': settings.method}
        report = MatchReport(stamp_of(message), frame, 'bad_input', '', values=values)
        self._lack, self._waiting = None, False
        try:
            received = unpack_matches(settings.model, message)
            report = self._calibrate(replace(report, received=received), received)
            if report.solved is None:
                return report
            of_fit = {name: getattr(settings, name) for name in MatchSettings.declarations()}
            of_fit |= {'progress': self.progress} | self._gravity(report)
            found = (
                report.solved.fit_groups(**of_fit) if settings.all_models else [report.solved.fit(**of_fit)]
            )
        except InputError as error:
            return replace(report, reason=str(error))
        except MissingTransform as error:
            return replace(report, status='no_transform', reason=f'gravity_frame cannot be placed: {error}')
        report.values.update(_summary(estimate := found[0]))
        report = replace(report, status=estimate.status, reason=estimate.reason, estimate=estimate)
        try:
            return self._place_all(report, found) if settings.all_models else self._place(report, estimate)
        except MissingTransform as error:
            return replace(report, status='no_transform', reason=f'base_frame cannot be placed: {error}')

    def _gravity(self, report: MatchReport) -> dict[str, np.ndarray]:
        if not (level := frame_name(self.settings.gravity_frame)):
            return {}
        if self.settings.model != 'absolute_pose' or self.settings.all_models:
            raise InputError('gravity_frame applies only to the model absolute_pose, without all_models')
        pose = self.frames.lookup(report.frame, level, report.stamp, self.settings.transform_timeout)
        return {'target_up': pose[:3, 2]}

    def _topics(self) -> tuple[str, str]:
        two = self.settings.two_cameras and self.settings.model in TWO_VIEWS
        return CAMERA_TOPICS[0 if two else 1], CAMERA_TOPICS[1]

    def _cameras(self) -> Cameras | Refusal:
        cameras = []
        for topic in self._topics():
            camera = camera_on(self.topic_names[topic], self.camera_infos.get(topic), self.settings.rectified)
            if isinstance(camera, Refusal):
                return camera
            cameras.append(camera)
        return cameras[0], cameras[1]

    def _optical_frame(self, image: int) -> str:
        info = self.camera_infos.get(self._topics()[image - 1])
        return '' if info is None else frame_name(info.header.frame_id)

    def _calibrate(self, report: MatchReport, received: Matches) -> MatchReport:
        """Fills in `solved`, unless the model cannot do without a calibration that is lacking."""
        if received.model not in ONE_CAMERA_A_VIEW:
            return replace(report, solved=received)
        cameras, optical = self._cameras(), self._optical_frame(2) or report.frame
        if received.model == 'absolute_pose':
            # Matches that name the camera leave the points to source_frame.
            named = report.frame if report.frame not in ('', optical) else self.settings.source_frame
            report = replace(report, world=frame_name(named))
        elif report.frame not in ('', optical):
            mixed = f'the matches name the frame {report.frame!r}, but the camera is {optical!r}'
            report = replace(report, warnings=(f'{mixed}, which is used',))
        report = replace(report, frame=optical)
        report.values['calibrated'] = not isinstance(cameras, Refusal)
        if any(self.settings.principal_point):
            received = replace(received, principal_point=self.settings.principal_point)
        if not isinstance(cameras, Refusal):
            return replace(report, solved=received.seen_by(cameras))
        self._lack = cameras
        if received.model in NEEDING_INTRINSICS:
            self._waiting = True
            return replace(report, status=cameras.status, reason=cameras.reason)
        if received.model == 'panorama':
            return self._uncalibrated_panorama(report, received, cameras)
        if cameras.status == 'bad_camera_info':
            report = replace(report, warnings=(*report.warnings, f'pixels are as given, as {cameras.reason}'))
        return replace(report, solved=received)

    def _uncalibrated_panorama(self, report: MatchReport, received: Matches, lack: Refusal) -> MatchReport:
        """A camera that was never calibrated is what this model is for, and its image has a middle."""
        infos = [self.camera_infos.get(topic) for topic in self._topics()]
        middles = [info and middle_of(info) for info in infos]
        point = received.principal_point or (middles if all(middles) else None)
        if point is None:
            self._waiting = True
            return replace(report, status=lack.status, reason=f'{lack.reason}; or set principal_point')
        if not all(info is None or is_uncalibrated(info) for info in infos):
            report = replace(report, warnings=(*report.warnings, f'pixels are as given: {lack.reason}'))
        return replace(report, solved=replace(received, principal_point=point))

    def _place_all(self, report: MatchReport, found: list[Estimate]) -> MatchReport:
        """Nothing ties a body to one of the last message, so none has a frame on TF."""
        groups = tuple(each for each in found if each.ok)
        sizes = [int(np.count_nonzero(each.inliers)) for each in groups]
        report.values.update(models=len(groups), inliers=sum(sizes))
        if not groups:
            return report
        reason = f'{len(groups)} model{"s" * (len(groups) > 1)}, of {", ".join(map(str, sizes))} measurements'
        refused = (f'a group is {each.status}: {each.reason}' for each in found if not each.ok)
        poses = tuple(filter(None, (self._pose(report, each) for each in groups)))
        if poses:
            report.values['metric_scale'] = poses[0].metric
        return replace(report, reason='; '.join([reason, *refused]), groups=groups, poses=poses)

    def _pose(self, report: MatchReport, estimate: Estimate) -> FramedPose | None:
        model = self.settings.model
        source = self._optical_frame(1) or report.frame if model in TWO_VIEWS else self.settings.source_frame
        pose = framed_pose(model, estimate, report.frame, report.world or frame_name(source))
        if pose is None:
            return None
        pose = self._on_base(pose.inverted() if model == 'absolute_pose' else pose, report.stamp)
        return pose.inverted() if self.settings.invert else pose

    def _place(self, report: MatchReport, estimate: Estimate) -> MatchReport:
        if (pose := self._pose(report, estimate)) is None:
            return report
        report.values['metric_scale'] = pose.metric
        if not pose.metric:
            return replace(report, pose=pose, reason=f'{report.reason}; the pose has no metric scale')
        if fault := pose.tf_fault(self.frames):
            return replace(report, pose=pose, tf_fault=f'TF is withheld, because {fault}')
        return replace(report, pose=pose, link=Link(pose.parent, pose.child, pose.pose))

    def _on_base(self, pose: FramedPose, stamp: int) -> FramedPose:
        base = frame_name(self.settings.base_frame)
        model, wait = self.settings.model, self.settings.transform_timeout
        if base and model != 'shape':  # A shape is what the camera sees, not what carries it.
            pose = pose.of_frame(base, self.frames.lookup(pose.child, base, stamp, wait))
        if base and model in (*TWO_VIEWS, 'shape'):
            pose = pose.in_axes(base, self.frames.lookup(base, pose.parent, stamp, wait)[:3, :3])
        return pose


def _summary(estimate: Estimate) -> dict[str, Any]:
    values = {
        'matches': len(estimate.inliers),
        'inliers': int(np.count_nonzero(estimate.inliers)),
        'noise_bound': estimate.noise_bound,
        'certified': estimate.certified,
        'gap': estimate.gap,
        **estimate.details,
    }
    return {name: value for name, value in values.items() if np.isscalar(value)}
