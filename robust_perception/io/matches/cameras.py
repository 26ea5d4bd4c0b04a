"""Calibrations, out of CameraInfo messages and out of files."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from robust_perception.arrays import as_numbers
from robust_perception.errors import InputError
from robust_perception.estimate import Refusal
from robust_perception.geometry.camera import Camera, checked_camera_matrix
from robust_perception.io.files import FilePath, naming_failures, read_bytes
from robust_perception.io.matches.matrices import parse_matrix
from robust_perception.io.npy import is_npy, view_array
from robust_perception.io.text import decode_lines, excerpt, parse_number, to_narrow, without_comments
from robust_perception.io.yaml_text import TextLoader, yaml_documents

_FISHEYES = ('equidistant', 'fisheye')
_LENSES = ('plumb_bob', 'rational_polynomial', *_FISHEYES)
_YAML_KEY = re.compile(r'(?<!\d):|:(?!\d)')  # Any colon but that of a time of day in a title.
_CALIBRATION_KEYS = {
    'k': ('k', 'camera_matrix', 'cameramatrix'),
    'd': ('d', 'distortion_coefficients', 'dist_coeffs', 'dist_coeff', 'distcoeffs', 'distortion'),
    'p': ('p', 'projection_matrix'),
}


def camera_of(message: Any, rectified: bool = False) -> Camera:
    """From the CameraInfo of rclpy or of rosbags, whose ROS 1 fields are capitals."""
    k, d, p = (getattr(message, name if hasattr(message, name) else name.upper()) for name in 'kdp')
    window = message.roi.x_offset, message.roi.y_offset, message.binning_x, message.binning_y
    return _calibrated(k, d, p, message.distortion_model, window, rectified)


def camera_on(topic: str, message: Any, rectified: bool) -> Camera | Refusal:
    """From the topic's latest CameraInfo, which is None until one has come."""
    if message is None:
        return Refusal('no_camera_info', f'waiting for a CameraInfo on {topic}')
    try:
        return camera_of(message, rectified)
    except InputError as error:
        return Refusal('bad_camera_info', f'{topic} is unusable: {error}')


def is_uncalibrated(message: Any) -> bool:
    """As a driver marks it, with a K of zeros."""
    return bool((message.k if hasattr(message, 'k') else message.K)[0] == 0)


def middle_of(message: Any) -> tuple[float, float] | None:
    """The middle of the sensor in the published image, which an uncalibrated CameraInfo still tells."""
    if not (message.width and message.height):
        return None
    x = ((message.width - 1) / 2 - message.roi.x_offset) / max(message.binning_x, 1)
    return x, ((message.height - 1) / 2 - message.roi.y_offset) / max(message.binning_y, 1)


def pinhole(numbers: Sequence[float]) -> Camera:
    """From fx fy cx cy, or from a matrix row by row."""
    if len(numbers) == 4:
        fx, fy, cx, cy = numbers
        numbers = [fx, 0, cx, 0, fy, cy, 0, 0, 1]
    if len(numbers) != 9:
        raise InputError(f'a camera takes fx fy cx cy or a 3x3 matrix, not {len(numbers)} numbers')
    return Camera(checked_camera_matrix('K', np.reshape(numbers, (3, 3))))


def read_camera(path: FilePath, rectified: bool = False) -> Camera:
    """A calibration in ROS's or OpenCV's YAML, an echoed CameraInfo, or a matrix as text or .npy."""
    with naming_failures('read', path):
        data = read_bytes(path, 'bytes of settings')
        if is_npy(data):
            return pinhole(as_numbers('the array', view_array(data)).ravel().tolist())
        # OpenCV's first line, %YAML:1.0, is not YAML.
        lines = without_comments(decode_lines(to_narrow(data)))
        if any(map(_YAML_KEY.search, lines)):
            return _from_yaml('\n'.join(lines), rectified)
        return pinhole(parse_matrix(lines).ravel().tolist())


def _from_yaml(text: str, rectified: bool) -> Camera:
    document = next(yaml_documents(text, TextLoader), None)
    entries = {key.lower(): value for key, value in document.items()} if isinstance(document, dict) else {}
    k, d, p = (_entry(entries, keys) for keys in _CALIBRATION_KEYS.values())
    if len(p if rectified else k) != (12 if rectified else 9):
        wanted = 'projection_matrix or p of 12' if rectified else 'camera_matrix or k of 9'
        raise InputError(f'it has no {wanted} numbers')
    known = {'distortion_model', *_CALIBRATION_KEYS['d']}
    if not d and (strange := [key for key in entries if key.startswith('dist') and key not in known]):
        raise InputError(f'rename {excerpt(strange[0])} to distortion_coefficients, or delete it')
    roi = entries['roi'] if isinstance(entries.get('roi'), dict) else {}
    window = [roi.get(f'{axis}_offset', '0') for axis in 'xy'] + [
        entries.get(f'binning_{a}', '0') for a in 'xy'
    ]
    lens = entries.get('distortion_model', 'fisheye' if entries.get('fisheye_model') == '1' else 'plumb_bob')
    lens = lens if isinstance(lens, str) else ''
    return _calibrated(k, d, p, lens, _numbers('roi and binning', window), rectified)


def _entry(entries: Mapping[str, Any], keys: Sequence[str]) -> list[float]:
    """A list of numbers or of rows, bare or under `data`."""
    key = next((key for key in keys if key in entries), keys[0])
    value = entries.get(key, [])
    value = value.get('data') if isinstance(value, dict) else value
    if not isinstance(value, list):
        raise InputError(f'{key} is not a list of numbers')
    return _numbers(key, [cell for row in value for cell in (row if isinstance(row, list) else [row])])


def _numbers(name: str, cells: Sequence[Any]) -> list[float]:
    for cell in cells:
        if not isinstance(cell, str) or parse_number(cell) is None:
            raise InputError(
                f'{name} holds {excerpt(cell) if isinstance(cell, str) else "a list"}, not a number'
            )
    return [float(cell) for cell in cells]


def _calibrated(k: Any, d: Any, p: Any, lens: str, window: Sequence[float], rectified: bool) -> Camera:
    matrix = checked_camera_matrix(
        *(('P', np.reshape(p, (3, 4))[:, :3]) if rectified else ('K', np.reshape(k, (3, 3))))
    )
    # As image_geometry has it: the offset is in unbinned pixels, and a binning of 0 means 1.
    matrix[:2, 2] -= window[:2]
    matrix[:2] /= np.maximum(window[2:], 1)[:, None]
    coefficients = [float(each) for each in d]
    if rectified or (lens in ('', 'none') and not any(coefficients)):
        return Camera(matrix)
    if lens not in _LENSES:
        raise InputError(f'the distortion model {excerpt(lens)} is not one of {", ".join(_LENSES)}')
    count = 4 if lens in _FISHEYES else 8
    if any(coefficients[count:]) or not np.isfinite(coefficients).all():
        raise InputError(f'{lens} takes at most {count} finite coefficients, not {coefficients[:14]}')
    return Camera(matrix, tuple((coefficients + [0.0] * count)[:count]), lens in _FISHEYES)
