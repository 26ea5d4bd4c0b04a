"""Images in; their matches with a keyframe out. With depth, the keyframe's points are in a fixed frame."""

import threading
from collections import deque
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from robust_perception.errors import InputError
from robust_perception.estimate import Refusal
from robust_perception.fitting.fit import fit
from robust_perception.geometry.camera import Camera
from robust_perception.geometry.frame_tree import SECOND, FrameTree, MissingTransform
from robust_perception.geometry.poses import inverse, make_pose, transform
from robust_perception.io.matches.cameras import camera_on
from robust_perception.io.messages.fields import frame_name, stamp_of
from robust_perception.io.messages.image import decode_depth, decode_grey
from robust_perception.keypoints.features import Features, back_projected, detect, match
from robust_perception.keypoints.settings import ImageSettings

# REP 103: the optical frame looks along the body's x, with its own y down.
_BODY_FROM_OPTICAL = make_pose(np.array([[0.0, 0, 1], [-1, 0, 0], [0, -1, 0]]))
_KEPT_DEPTHS, _WAIT_SECONDS = 30, 0.2
# Only matches that score so much count towards keeping a keyframe. Any two images have dozens of lesser ones.
_SURE = 0.3
# A keyframe with fewer usable keypoints would lose the next image.
_FEWEST_KEYPOINTS = 30


class _Keyframe(NamedTuple):
    stamp: int
    features: Features
    points: np.ndarray | None
    """In the fixed frame."""


class _Unready(Exception):
    """With a status and a reason."""


@dataclass(frozen=True, eq=False)
class ImageReport:
    stamp: int
    frame: str
    status: str
    reason: str
    columns: dict[str, np.ndarray] = field(default_factory=dict)
    """Those of the `matches` message, if there is one."""
    values: dict[str, Any] = field(default_factory=dict)


class ImagePipeline:
    """Call it from one thread. Another may feed `frames`, `camera_info`, `has_depth` and `add_depth`."""

    def __init__(self, settings: ImageSettings, topic_names: dict[str, str]) -> None:
        """`topic_names` has what messages call `image`, `depth` and `camera_info`."""
        self.settings, self._names, self.frames = settings, topic_names, FrameTree()
        self.camera_info: Any = None
        self.has_depth = False
        self._depths: deque[Any] = deque(maxlen=_KEPT_DEPTHS)
        self._arrival = threading.Condition()
        self.reset()

    def reset(self) -> None:
        self._keyframe: _Keyframe | None = None
        self._most_matches = 0

    def configure(self, settings: ImageSettings) -> None:
        """Another kind of descriptor, lens or frame has no use for the keyframe."""
        names = 'features', 'rectified', 'min_range', 'odom_frame', 'base_frame'
        if any(getattr(settings, name) != getattr(self.settings, name) for name in names):
            self.reset()
        self.settings = settings

    def add_depth(self, message: Any) -> None:
        with self._arrival:
            self._depths.append(message)
            self.has_depth = True
            self._arrival.notify()

    def process(self, message: Any) -> ImageReport:
        stamp, frame = stamp_of(message), frame_name(message.header.frame_id)
        try:
            grey = decode_grey(message)
        except InputError as error:
            return ImageReport(stamp, frame, 'bad_input', f'{self._names["image"]} is unusable: {error}')
        view = _Keyframe(stamp, detect(grey, self.settings.features, self.settings.keypoints), None)
        keyframe, columns = self._keyframe, {}
        if keyframe is None or (keyframe.points is None and self.has_depth):
            keyframe = self._keyframe = None
        else:
            columns = _matched(keyframe, view.features)
        status, reason = 'ok', ''
        try:
            if keyframe is None or self._has_faded(columns):
                self._keyframe, self._most_matches = self._placed(view, grey.shape, frame, columns), 0
        except _Unready as error:
            status, reason = error.args
        if keyframe is None and self._keyframe and self._keyframe.points is not None:
            keyframe, columns = self._keyframe, _matched(self._keyframe, view.features)  # The first pose.
        values = {'keypoints': len(view.features.pixels), 'matches': len(columns.get('score', ()))}
        if keyframe:
            values['keyframe_stamp'] = keyframe.stamp
        reason = reason or (f'{values["matches"]} matches' if columns else 'took the first keyframe')
        frame = frame_name(self.settings.odom_frame) if 'X' in columns else frame
        return ImageReport(stamp, frame, status, reason, columns, values | {'depth': 'X' in columns})

    def _has_faded(self, columns: dict[str, np.ndarray]) -> bool:
        count = np.count_nonzero(np.isfinite(columns.get('X', columns['score'])) & (columns['score'] > _SURE))
        self._most_matches = max(self._most_matches, int(count))
        return bool(count <= max(self.settings.keyframe_share * self._most_matches, _FEWEST_KEYPOINTS))

    def _placed(
        self, view: _Keyframe, shape: tuple[int, ...], frame: str, columns: dict[str, np.ndarray]
    ) -> _Keyframe:
        """The view as the next keyframe. Its pose comes from its matches with the last."""
        if (count := len(view.features.pixels)) < _FEWEST_KEYPOINTS:
            raise _Unready(
                'too_few', f'{count} keypoints are too few for a keyframe: the image is blank or blurred'
            )
        if not self.has_depth:
            return view
        camera = camera_on(self._names['camera_info'], self.camera_info, self.settings.rectified)
        if isinstance(camera, Refusal):
            raise _Unready(*camera)
        try:
            points = back_projected(
                view.features.pixels, decode_depth(self._depth_at(view.stamp)), shape, camera
            )
        except InputError as error:
            raise _Unready('bad_input', f'{self._names["depth"]} is unusable: {error}') from None
        points[np.linalg.norm(points, axis=1) < self.settings.min_range] = np.nan
        if (count := int(np.isfinite(points[:, 0]).sum())) < _FEWEST_KEYPOINTS:
            raise _Unready('too_few', f'only {count} keypoints have a depth on {self._names["depth"]}')
        pose = _located(columns, camera) if columns else self._origin(frame, view.stamp)
        return view._replace(points=transform(pose, points))

    def _depth_at(self, stamp: int) -> Any:
        def near() -> list[Any]:
            most = self.settings.depth_offset * SECOND
            return [each for each in self._depths if abs(stamp_of(each) - stamp) <= most]

        with self._arrival:
            if found := self._arrival.wait_for(near, _WAIT_SECONDS):
                return min(found, key=lambda each: abs(stamp_of(each) - stamp))
        raise _Unready('no_depth', f'{self._names["depth"]} has no image within depth_offset of this one')

    def _origin(self, frame: str, stamp: int) -> np.ndarray:
        """The first keyframe's pose."""
        if not (base := frame_name(self.settings.base_frame)):
            return _BODY_FROM_OPTICAL
        try:
            optical = frame_name(self.camera_info.header.frame_id) or frame
            return self.frames.lookup(base, optical, stamp, _WAIT_SECONDS)
        except MissingTransform as error:
            raise _Unready('no_transform', f'base_frame cannot be placed: {error}') from None


def _matched(keyframe: _Keyframe, features: Features) -> dict[str, np.ndarray]:
    """With the columns of the models of two views, and with depth those of `absolute_pose` too."""
    first, second, scores = match(keyframe.features, features)
    names, table = 'x1 y1 x2 y2', [keyframe.features.pixels[first], features.pixels[second]]
    if keyframe.points is not None:
        names, table = f'{names} u v X Y Z', [*table, table[1], keyframe.points[first]]
    return dict(zip(names.split(), np.hstack(table).T, strict=True)) | {'score': scores}


def _located(columns: dict[str, np.ndarray], camera: Camera) -> np.ndarray:
    rows = np.column_stack([columns[name] for name in 'uvXYZ'])
    rows[:, :2] = camera.undistorted(rows[:, :2])
    found = fit('absolute_pose', rows, intrinsics=camera.matrix, scores=columns['score'], progress=False)
    if found.model is None:
        raise _Unready(
            'lost', f'the keyframe stays until the camera returns to it, or ~/reset: {found.reason}'
        )
    return inverse(found.model)
