import numpy as np
import pytest

from robust_perception.geometry.camera import Camera

MATRIX = np.array([[460.0, 0, 367], [0, 457, 248], [0, 0, 1]])
LENSES = {
    'barrel': Camera(MATRIX, (-0.283, 0.074, 2e-4, 2e-5, 0, 0, 0, 0)),
    'pincushion, decentred': Camera(MATRIX, (0.26, -0.1, -0.005, 0.003, 0.2, 0, 0, 0)),
    'rational': Camera(MATRIX, (5.4, 3.5, 4e-5, -9e-5, 0.18, 5.7, 5.3, 0.95)),
    'fisheye': Camera(MATRIX, (0.0035, 0.0007, -0.002, 0.0002), fisheye=True),
    'ideal fisheye': Camera(MATRIX, (0, 0, 0, 0), fisheye=True),
}


def as_opencv_documents_it(camera, x, y):
    r2 = x * x + y * y
    if camera.fisheye:
        (k1, k2, k3, k4), t = camera.distortion, np.arctan(np.sqrt(r2))
        factor = t * (1 + k1 * t**2 + k2 * t**4 + k3 * t**6 + k4 * t**8) / np.sqrt(r2)
        bent = x * factor, y * factor
    else:
        k1, k2, p1, p2, k3, k4, k5, k6 = camera.distortion
        factor = (1 + k1 * r2 + k2 * r2**2 + k3 * r2**3) / (1 + k4 * r2 + k5 * r2**2 + k6 * r2**3)
        bent = (
            x * factor + 2 * p1 * x * y + p2 * (r2 + 2 * x * x),
            y * factor + p1 * (r2 + 2 * y * y) + 2 * p2 * x * y,
        )
    return np.column_stack([460 * bent[0] + 367, 457 * bent[1] + 248])


@pytest.mark.parametrize('name', LENSES)
def test_undistortion_undoes_the_published_formula_into_the_corners(name):
    camera = LENSES[name]
    x, y = np.random.default_rng(0).uniform(-1, 1, (2, 2000)) * (6 if camera.fisheye else 1.3)
    pinhole, seen = np.column_stack([460 * x + 367, 457 * y + 248]), as_opencv_documents_it(camera, x, y)
    np.testing.assert_allclose(camera.distorted(pinhole), seen, atol=1e-8)
    np.testing.assert_allclose(camera.undistorted(seen), pinhole, atol=1e-5)


@pytest.mark.filterwarnings('error')
@pytest.mark.parametrize(
    ('camera', 'radius'),
    # The first bends no ray beyond 0.61 focal lengths, and the second would be looking backwards.
    [(Camera(MATRIX, (-0.4, 0, 0, 0, 0, 0, 0, 0)), 0.7), (LENSES['ideal fisheye'], 1.7)],
)
def test_a_pixel_that_no_ray_reaches_becomes_nan_and_spoils_no_other(camera, radius):
    found = camera.undistorted(np.array([[367, 248], [367 + 460 * radius, 248], [np.nan, 0], [np.inf, 0]]))
    np.testing.assert_allclose(found[0], (367, 248))
    assert np.isnan(found[1:]).all()
