import numpy as np
import pytest

import robust_perception as rp
from benchmarks.image_pairs import pairs
from benchmarks.two_view_scenes import CAMERA, views
from robust_perception.geometry.poses import make_pose, pose_error

pytestmark = pytest.mark.filterwarnings('error::RuntimeWarning')


def essential(scene, **settings):
    return rp.fit('essential', scene.rows, intrinsics=CAMERA, **settings)


@pytest.mark.parametrize('heading', [(1, 0, 0), (-1, 0, 0), (0, 0, 1), (0, 0, -1)])
@pytest.mark.parametrize('noise', [0, 0.5])
def test_the_pose_puts_the_scene_in_front_of_both_cameras(heading, noise):
    scene = views(0, 150, heading=heading, noise=noise)
    estimate = essential(scene)
    assert scene.is_pose(estimate.model)
    assert np.linalg.norm(estimate.model[:3, 3]) == pytest.approx(1)
    assert not estimate.details['planar']


def test_each_image_may_have_its_own_camera():
    scene, zoom = views(0), np.array([[2.0, 0, -100], [0, 2.2, 50], [0, 0, 1]])
    second = scene.rows[:, 2:] @ zoom[:2, :2] + zoom[:2, 2]
    estimate = rp.fit('essential', (scene.rows[:, :2], second), intrinsics=(CAMERA, zoom @ CAMERA))
    assert scene.is_pose(estimate.model)


@pytest.mark.parametrize(('noise', 'outliers'), [(0, 0), (0.5, 0), (0.5, 0.5)])
def test_a_pure_rotation_gives_no_pose_but_names_the_rotation(noise, outliers):
    for seed in range(3):
        scene = views(seed, 150, outliers, noise, travel=0)
        estimate = essential(scene)
        assert (estimate.status, estimate.model) == ('degenerate', None)
        assert 'pure rotation' in estimate.reason
        assert pose_error(make_pose(estimate.details['rotation']), scene.pose)[1] < 0.1


def test_a_plane_gives_the_right_pose_or_is_called_ambiguous():
    statuses = set()
    for seed in range(12):
        estimate = essential(scene := views(seed, 150, on_plane=1))
        assert estimate.details['planar']
        cause = {'ambiguous': 'planar', 'degenerate': 'direction of travel'}.get(estimate.status)
        assert scene.is_pose(estimate.model) if estimate.ok else cause in estimate.reason
        statuses.add(estimate.status)
    assert statuses >= {'ok', 'ambiguous'}


@pytest.mark.parametrize('layout', [{'on_plane': 1}, {'travel': 0}])
def test_a_homography_leaves_the_fundamental_matrix_free(layout):
    for seed in range(4):
        rows = views(seed, 150, **layout).rows
        assert "fit 'homography'" in rp.fit('fundamental', rows).reason
        assert rp.fit('homography', rows).ok


def test_the_few_matches_off_a_dominant_plane_decide_the_fundamental_matrix():
    for seed in range(5):
        scene = views(seed, 400, on_plane=0.9, heading=(1, 0.3, 0.2))
        estimate = rp.fit('fundamental', scene.rows)
        assert estimate.ok, estimate.reason
        assert estimate.inliers[scene.true].mean() > 0.98


def test_wrong_matches_near_the_truth_are_not_taken_for_noise():
    scene = views(0, 300, 0.5, 0.3, strays=15)
    estimate = essential(scene)
    assert scene.is_pose(estimate.model)
    assert estimate.noise_bound < 2


@pytest.mark.parametrize('model', ['homography', 'fundamental', 'essential'])
def test_matches_on_a_line_among_wrong_ones_are_degenerate(model):
    random = np.random.default_rng(0)
    line = np.linspace((50, 60, 80, 40), (600, 400, 570, 430), 60) + random.normal(0, 0.3, (60, 4))
    rows = np.vstack([line, random.uniform(0, 480, (30, 4))])
    assert rp.fit(model, rows, intrinsics=CAMERA).status == 'degenerate'


def test_real_image_pairs_need_no_threshold(data):
    solved = [
        pair.solved_by(rp.fit(pair.model, pair.rows, intrinsics=pair.cameras).model) for pair in pairs(data)
    ]
    assert len(solved) == 40
    assert sum(solved) >= 37


def test_real_panoramas_are_pure_rotations(data):
    found = list(pairs(data, ('panorama',)))
    assert found
    for pair in found:
        estimate = rp.fit('essential', pair.rows, intrinsics=pair.cameras)
        assert 'pure rotation' in estimate.reason
        assert pose_error(make_pose(estimate.details['rotation']), pair.truth)[1] < 1
