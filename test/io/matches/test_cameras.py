from types import SimpleNamespace

import numpy as np
import pytest
from match_messages import info

from robust_perception.errors import InputError
from robust_perception.io.matches.cameras import camera_of, read_camera
from robust_perception.simulation.matches import PINHOLE, WIDE_LENS

K, D = '[500, 0, 320, 0, 510, 240, 0, 0, 1]', '[-0.28, 0.07, 2e-3, -1.e-03, 0]'
MATRIX_FILES = ['500 0 320\n0 510 240\n0 0 1\n', '# fx fy cx cy: px\n500,510,320,240', f'{K}\r\n', f'K: {K}']
LENS_FILES = [
    f'camera_matrix:\n  rows: 3\n  data: {K}\ndistortion_model: plumb_bob\n'
    f'distortion_coefficients:\n  data: {D}',
    f'%YAML:1.0\n---\ncameraMatrix: !!opencv-matrix\n   data: {K}\ndistCoeffs: !!opencv-matrix\n   data: {D}',
    f'binning_x: 0\nd: {D}\nk: {K}\nroi:\n  x_offset: 0\n---\nk: []\n---\n',
    f'{{"camera_matrix": [[500, 0, 320], [0, 510, 240], [0, 0, 1]], "dist_coeff": [{D}]}}',
]


def test_binning_and_roi_move_the_matrix_as_they_move_the_pixels():
    message = info(WIDE_LENS, binning_x=2, binning_y=4, roi=SimpleNamespace(x_offset=100, y_offset=40))
    camera, rays = camera_of(message), np.random.default_rng(0).uniform(-0.5, 0.5, (20, 2))
    seen = (WIDE_LENS.distorted(WIDE_LENS.pixels(rays)) - (100, 40)) / (2, 4)
    np.testing.assert_allclose(camera.rays(camera.undistorted(seen)), rays, atol=1e-9)
    assert message.k[2] == 320


def test_rectified_keypoints_take_p_and_no_distortion():
    p = [400, 0, 300, -48, 0, 400, 200, 0, 0, 0, 1, 0]
    camera = camera_of(info(WIDE_LENS, p=p, distortion_model='unheard of'), rectified=True)
    assert (camera.matrix.tolist(), camera.distorts) == ([[400, 0, 300], [0, 400, 200], [0, 0, 1]], False)


def test_a_ros_1_message_and_one_without_a_lens_are_read():
    fields = vars(info(PINHOLE, distortion_model=''))
    message = SimpleNamespace(**{name.upper() if len(name) == 1 else name: fields[name] for name in fields})
    np.testing.assert_array_equal(camera_of(message).matrix, PINHOLE.matrix)


@pytest.mark.parametrize(
    ('changes', 'cause'),
    [
        ({'k': np.zeros(9)}, 'not calibrated'),
        ({'k': PINHOLE.matrix.T.ravel()}, 'rows fx 0 cx'),
        ({'k': np.full(9, np.nan)}, 'rows fx 0 cx'),
        ({'distortion_model': 'double_sphere'}, "'double_sphere' is not one of"),
        ({'distortion_model': ''}, "'' is not one of"),
        ({'d': [0.1] * 12}, 'at most 8'),
        ({'d': [np.nan]}, 'finite'),
    ],
)
def test_an_unusable_calibration_is_refused_with_its_cause(changes, cause):
    with pytest.raises(InputError, match=cause):
        camera_of(info(WIDE_LENS, **changes))


@pytest.mark.parametrize('text', MATRIX_FILES + LENS_FILES)
def test_calibration_files_are_read_as_their_tools_write_them(tmp_path, text):
    (tmp_path / 'camera').write_text(text)
    camera = read_camera(tmp_path / 'camera')
    np.testing.assert_array_equal(camera.matrix, PINHOLE.matrix)
    assert camera.distortion == WIDE_LENS.distortion if text in LENS_FILES else not camera.distorts


@pytest.mark.parametrize(
    ('text', 'cause'),
    [
        ('1 2 3', 'not 3 numbers'),
        ('500 510 x 240', "'x' is not a number"),
        ('a: [', 'not YAML'),
        ('name: left', 'no camera_matrix'),
        ('k: 5', 'not a list'),
        (f'k: {K}\ndistortion_parameters: {D}', 'rename'),
    ],
)
def test_a_bad_calibration_file_is_named(tmp_path, text, cause):
    (tmp_path / 'left.yaml').write_text(text)
    with pytest.raises(InputError, match=rf'left\.yaml: .*{cause}'):
        read_camera(tmp_path / 'left.yaml')
