from types import SimpleNamespace

import numpy as np
import pytest
from camera_views import image_fields

from robust_perception import InputError
from robust_perception.io.messages.image import decode_depth, decode_grey

GREY = np.arange(240, dtype=np.uint8).reshape(12, 20)
DARK = 0 * GREY


def image(pixels, encoding, **changes):
    return SimpleNamespace(**image_fields(pixels, encoding, 0) | changes)


@pytest.mark.parametrize(
    ('encoding', 'channels', 'share'),
    [
        ('mono8', [GREY], 1),
        ('rgb8', [GREY, DARK, DARK], 0.299),
        ('bgra8', [GREY, DARK, DARK, GREY], 0.114),
        ('yuv422', [DARK, GREY], 1),
        ('yuv422_yuy2', [GREY, DARK], 1),
    ],
)
def test_brightness_comes_from_the_right_channels(encoding, channels, share):
    np.testing.assert_allclose(decode_grey(image(np.dstack(channels), encoding)), share * GREY, atol=0.51)


def test_padded_big_endian_rows_of_ten_bits_are_stretched():
    padded = np.pad(4 * GREY.astype(int), ((0, 0), (0, 3))).astype('>u2')
    found = decode_grey(image(padded, 'mono16', width=20, is_bigendian=1))
    np.testing.assert_allclose(found, GREY / 239 * 255, atol=1.5)


def test_a_bayer_mosaic_of_one_colour_is_even():
    pytest.importorskip('cv2')
    mosaic = np.tile(np.array([[200, 100], [100, 0]], np.uint8), (6, 10))
    assert set(decode_grey(image(mosaic, 'bayer_rggb8')).ravel()) == {100}


def test_depth_is_in_metres_and_nan_where_there_is_none():
    for values, encoding in (
        (np.array([[0, 1500]], 'u2'), '16UC1'),
        (np.array([[np.inf, 1.5]], 'f4'), '32FC1'),
    ):
        np.testing.assert_array_equal(decode_depth(image(values, encoding)), [[np.nan, 1.5]])


@pytest.mark.parametrize(
    ('decode', 'changes', 'phrase'),
    [
        (decode_grey, {'encoding': 'jpeg'}, "encoding 'jpeg'"),
        (decode_grey, {'data': b'short'}, 'malformed Image'),
        (decode_grey, {'step': 19}, 'malformed Image'),
        (decode_grey, {'height': 0}, 'malformed Image'),
        (decode_grey, {'height': 2**31, 'width': 2**31}, 'limit'),
        (decode_depth, {}, 'no depth'),
    ],
)
def test_a_bad_image_is_named(decode, changes, phrase):
    with pytest.raises(InputError, match=phrase):
        decode(SimpleNamespace(**image_fields(GREY, 'mono8', 0) | changes))
