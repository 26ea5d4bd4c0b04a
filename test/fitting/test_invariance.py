"""For every model: what moves the answer with it, and what changes nothing."""

import numpy as np
import pytest
from match_fits import fit, simulated
from model_scenes import turn

from robust_perception.geometry.poses import inverse, make_pose, transform, yaw_rotation
from robust_perception.problems.catalogue import CALIBRATED, MODELS
from robust_perception.simulation.matches import PINHOLE

pytestmark = [
    pytest.mark.filterwarnings('error::RuntimeWarning'),
    pytest.mark.parametrize('model', MODELS),
    pytest.mark.parametrize('seed', range(2)),
]
# With square pixels, so that a camera can roll.
CAMERA = np.array([[500.0, 0, 320], [0, 500, 240], [0, 0, 1]])
UTM = np.array([5e5, 5e6, 90])


def mapped(matrix, pixels):
    return pixels @ matrix[:2, :2].T + matrix[:2, 2]


def both_mapped(rows, first, second):
    return np.hstack([mapped(first, rows[:, :2]), mapped(second, rows[:, 2:])])


def scene(model, seed):
    rows = simulated(model, 120, 0.4, seed).rows
    squaring = CAMERA @ np.linalg.inv(PINHOLE.matrix)
    if model == 'absolute_pose':
        return np.hstack([mapped(squaring, rows[:, :2]), rows[:, 2:]])
    return both_mapped(rows, squaring, squaring) if model in CALIBRATED else rows


def reframed(model, rows, random):
    """The rows in other frames, and what that should do to a model."""
    rotations = [yaw_rotation(angle) for angle in random.uniform(-3, 3, 2)]
    if model in ('rigid', 'mesh', 'shape', 'absolute_pose', 'triangulation'):
        rotations = [turn(random), rotations[1] if model == 'shape' else turn(random)]
    a, b = (make_pose(rotation, random.uniform(-30, 30, 3)) for rotation in rotations)
    if model in ('rigid', 'levelled', 'mesh'):
        parts = [transform(a, rows[:, :3]), transform(b, rows[:, 3:6])]
        rest = [rows[:, 6:9] @ b[:3, :3].T, rows[:, 9:]] if model == 'mesh' else []
        return np.hstack(parts + rest), lambda pose: b @ pose @ inverse(a)
    if model == 'shape':
        moved = np.hstack([rows[:, :2] @ b[:2, :2].T + b[:2, 3], transform(a, rows[:, 2:])])
        return moved, lambda view: (b @ view @ inverse(a)) * (np.arange(16).reshape(4, 4) != 11)
    if model == 'absolute_pose':
        return np.hstack([rows[:, :2], transform(a, rows[:, 2:])]), lambda pose: pose @ inverse(a)
    if model == 'triangulation':
        cameras = rows[:, 2:].reshape(-1, 3, 4) @ inverse(a)
        return np.hstack([rows[:, :2], cameras.reshape(-1, 12)]), lambda point: transform(a, point)
    if model == 'linear':
        mixing = turn(random) * (1, 10, 0.1)
        return np.hstack([rows[:, :3] @ mixing, rows[:, 3:]]), lambda x: np.linalg.solve(mixing, x)
    return rolled(model, rows, *([yaw_rotation(np.pi)] * 2 if model == 'planar_motion' else rotations))


def rolled(model, rows, first, second):
    a, b = (CAMERA @ rotation @ np.linalg.inv(CAMERA) for rotation in (first, second))
    changes = {
        'homography': lambda matrix: b @ matrix @ np.linalg.inv(a),
        'fundamental': lambda matrix: np.linalg.inv(b).T @ matrix @ np.linalg.inv(a),
        'panorama': lambda rotation: second @ rotation @ first.T,
    }
    return both_mapped(rows, a, b), changes.get(
        model, lambda pose: make_pose(second) @ pose @ make_pose(first.T)
    )


def rescaled(model, rows, scale, offset):
    """The rows and the camera in another unit, or far from the origin."""
    pixels, rows = np.array([[scale, 0, offset[0]], [0, scale, offset[1]], [0, 0, 1]]), rows.copy()
    if model in ('rigid', 'levelled', 'mesh'):
        rows[:, :6] = scale * rows[:, :6] + np.append(offset, 0.9 * offset)
    elif model in ('shape', 'absolute_pose'):
        rows = scale * rows + np.append(offset[:2], offset)
    elif model == 'triangulation':
        cameras = (
            np.diag([scale, scale, 1]) @ rows[:, 2:].reshape(-1, 3, 4) @ make_pose(np.eye(3) / scale, -offset)
        )
        rows = np.hstack([scale * rows[:, :2], cameras.reshape(-1, 12)])
    elif model == 'linear':
        rows = np.insert(scale * rows + np.append(offset, offset[0]), 0, 1, axis=1)
    else:
        rows = both_mapped(rows, pixels, pixels)
    return rows, pixels @ CAMERA


def comparable(model, matrix):
    """Without the scale and the sign that a projective matrix leaves free, and with entries of like size."""
    if model not in ('homography', 'fundamental'):
        return matrix
    matrix = (np.linalg.inv(CAMERA) if model == 'homography' else CAMERA.T) @ matrix @ CAMERA
    return matrix / matrix.flat[np.argmax(np.abs(matrix))]


def test_a_change_of_frame_moves_the_answer_with_it(model, seed):
    rows = scene(model, seed)
    moved, change = reframed(model, rows, np.random.default_rng(seed))
    plain, estimate = fit(model, rows, intrinsics=CAMERA), fit(model, moved, intrinsics=CAMERA)
    assert estimate.ok, estimate.reason
    np.testing.assert_array_equal(estimate.inliers, plain.inliers)
    assert estimate.noise_bound == pytest.approx(plain.noise_bound, rel=1e-2)
    np.testing.assert_allclose(
        comparable(model, estimate.model), comparable(model, change(plain.model)), atol=2e-4
    )
    if MODELS[model].gives_pose:
        np.testing.assert_allclose(
            np.linalg.eigvalsh(estimate.covariance[3:, 3:]),
            np.linalg.eigvalsh(plain.covariance[3:, 3:]),
            rtol=0.02, atol=1e-16,
        )  # fmt: skip


def test_a_change_of_scale_or_origin_changes_only_the_bound(model, seed):
    rows = scene(model, seed)
    plain = None
    for scale, offset in ((1, 0 * UTM), (0.01, 0 * UTM), (100, 0 * UTM), (1, UTM)):
        moved, camera = rescaled(model, rows, scale, offset)
        estimate = fit(model, moved, intrinsics=camera)
        plain = plain or estimate
        assert estimate.ok, estimate.reason
        np.testing.assert_array_equal(estimate.inliers, plain.inliers)
        assert estimate.noise_bound == pytest.approx(scale * plain.noise_bound, rel=1e-2)
        if MODELS[model].gives_pose or model in ('shape', 'panorama'):
            np.testing.assert_allclose(estimate.model[:3, :3], plain.model[:3, :3], atol=2e-4)


def test_order_repeats_and_an_input_in_between_change_nothing(model, seed):
    rows = simulated(model, 120, 0.4, seed).rows
    order = np.random.default_rng(seed).permutation(np.arange(150) % 120)
    first, shuffled, _, again = (fit(model, each) for each in (rows, rows[order], rows[:40], rows))
    assert first.ok
    for estimate, places in ((shuffled, order), (again, slice(None))):
        np.testing.assert_array_equal(estimate.model, first.model)
        np.testing.assert_array_equal(estimate.covariance, first.covariance)
        np.testing.assert_array_equal(estimate.inliers, first.inliers[places])
        assert estimate.noise_bound == first.noise_bound
