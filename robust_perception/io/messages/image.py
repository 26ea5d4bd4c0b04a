"""Grey images and depths out of sensor_msgs/Image, without cv_bridge."""

import re
from typing import Any

import numpy as np

from robust_perception.errors import InputError
from robust_perception.io.images import as_bytes, as_metres, opencv
from robust_perception.io.text import excerpt
from robust_perception.limits import check_count

# A channel's type, and each channel's share of the brightness.
_RGB = 0.299, 0.587, 0.114
_LAYOUTS: dict[str, tuple[str, tuple[float, ...]]] = {
    **{
        f'{name}{8 * size}': (f'u{size}', shares)
        for name, shares in {
            'mono': (1,),
            'rgb': _RGB,
            'bgr': _RGB[::-1],
            'rgba': (*_RGB, 0),
            'bgra': (*_RGB[::-1], 0),
        }.items()
        for size in (1, 2)
    },
    '8UC1': ('u1', (1,)),
    '8UC3': ('u1', _RGB[::-1]),
    '16UC1': ('u2', (1,)),
    **dict.fromkeys(('yuv422', 'uyvy'), ('u1', (0, 1))),
    **dict.fromkeys(('yuv422_yuy2', 'yuyv'), ('u1', (1, 0))),
}
_DEPTHS = {'16UC1': 'u2', 'mono16': 'u2', '32FC1': 'f4'}


def decode_grey(message: Any) -> np.ndarray:
    """As bytes."""
    bayer = re.fullmatch(r'bayer_(?:rggb|bggr|gbrg|grbg)(8|16)', message.encoding)
    if (layout := _LAYOUTS.get(f'mono{bayer[1]}' if bayer else message.encoding)) is None:
        raise InputError(f'the encoding {excerpt(message.encoding)} is not mono, rgb, bgr, bayer or yuv422')
    kind, shares = layout
    pixels = _pixels(message, kind, len(shares))
    grey = as_bytes((np.einsum('yxc,c->yx', pixels, np.array(shares, np.float32)) + 0.5).astype(kind))
    # This kernel takes the same share of each colour wherever it lies on the mosaic.
    return opencv().GaussianBlur(grey, (3, 3), 0) if bayer else grey


def decode_depth(message: Any) -> np.ndarray:
    """In metres, with NaN where there is none."""
    if message.encoding not in _DEPTHS:
        raise InputError(f'the encoding {excerpt(message.encoding)} is no depth: it must be 16UC1 or 32FC1')
    return as_metres(_pixels(message, _DEPTHS[message.encoding], 1)[..., 0])


def _pixels(message: Any, kind: str, channels: int) -> np.ndarray:
    height, width, step = int(message.height), int(message.width), int(message.step)
    check_count('the Image', height * width, 'pixels')
    data, channel = np.frombuffer(message.data, np.uint8), np.dtype('<>'[bool(message.is_bigendian)] + kind)
    size = channels * channel.itemsize
    if not height * width or step < width * size or len(data) < step * (height - 1) + width * size:
        raise InputError(
            f'malformed Image: {width} x {height} of {message.encoding}, '
            f'with a step of {step} and {len(data):,} bytes'
        )
    return np.ndarray((height, width, channels), channel, data, strides=(step, size, channel.itemsize))
