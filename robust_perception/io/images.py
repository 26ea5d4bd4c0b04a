"""Image files, through OpenCV."""

from pathlib import Path
from types import ModuleType

import numpy as np

from robust_perception.errors import InputError
from robust_perception.io.files import FilePath, naming_failures, read_bytes
from robust_perception.io.optional_readers import blaming_the_file
from robust_perception.limits import check_count

_SUFFIXES = '.png', '.jpg', '.jpeg', '.bmp', '.tif', '.tiff', '.pgm', '.ppm', '.webp'


def opencv() -> ModuleType:
    try:
        import cv2
    except ImportError as error:
        raise InputError(
            "images need OpenCV: install python3-opencv or opencv-python-headless, or this package's "
            f'extra `images` ({error})'
        ) from None
    return cv2


def is_image_file(path: FilePath) -> bool:
    return Path(path).suffix.lower() in _SUFFIXES


def read_image(path: FilePath) -> np.ndarray:
    """In grey, as bytes."""
    return as_bytes(_decoded(path, opencv().IMREAD_ANYDEPTH))


def read_depth(path: FilePath) -> np.ndarray:
    """In metres, from millimetres in 16 bits or from floats."""
    depth = _decoded(path, opencv().IMREAD_UNCHANGED)
    if depth.ndim != 2 or depth.dtype not in (np.uint16, np.float32):
        raise InputError(
            f'{path} is no depth image: it needs one channel, of 16-bit millimetres or float metres'
        )
    return as_metres(depth)


def as_bytes(grey: np.ndarray) -> np.ndarray:
    """Deeper pixels are stretched, as a thermal or a 10-bit camera fills little of their range."""
    if grey.dtype == np.uint8:
        return np.ascontiguousarray(grey)
    values = np.nan_to_num(grey.astype(np.float32), posinf=0, neginf=0)
    low, high = np.quantile(values, (0.001, 0.999))
    return np.clip((values - low) * (255 / ((high - low) or 1.0)), 0, 255).astype(np.uint8)


def as_metres(depth: np.ndarray) -> np.ndarray:
    """As REP 118 has it: whole numbers are millimetres. NaN where there is no depth."""
    metres = depth.astype(np.float32) / (1 if depth.dtype.kind == 'f' else 1000)
    return np.where((metres > 0) & (metres < np.inf), metres, np.nan)


def _decoded(path: FilePath, flags: int) -> np.ndarray:
    with naming_failures('read', path):
        data = np.frombuffer(read_bytes(path), np.uint8)
        with blaming_the_file():
            image = opencv().imdecode(data, flags)
        if image is None:
            raise InputError('it is damaged, or no image that OpenCV knows')
        check_count('it', image.shape[0] * image.shape[1], 'pixels')
        return image
