"""OpenCV's keypoints and Open3D's clouds, as they are."""

import numpy as np
import pytest
from match_fits import assert_separated, fit, simulated
from town_drive import assert_near, moved, scan_at

import robust_perception as rp

VIEWS = simulated('homography')


@pytest.fixture
def cv2():
    return pytest.importorskip('cv2')


def keypoints(cv2, pixels):
    return tuple(cv2.KeyPoint(x, y, 3) for x, y in pixels)


def test_keypoints_are_paired_by_their_order_or_by_matches_whose_distances_are_scores(cv2):
    rows, _, true = VIEWS
    first, second = keypoints(cv2, rows[:, :2]), keypoints(cv2, rows[::-1, 2:])
    matches = [cv2.DMatch(k, 99 - k, 10.0 if true[k] else 20.0) for k in range(100)]
    nearest_two = [(each, cv2.DMatch(each.queryIdx, 0, 25)) for each in matches]
    for given in (matches, nearest_two):
        assert_separated(estimate := fit('homography', (first, second, given)), true)
        assert estimate.details['solved_by'] == 'prosac'
    assert_separated(fit('homography', (first, second[::-1])), true)
    assert_separated(fit('homography', (rows[:, None, :2], rows[:, None, 2:])), true)
    assert fit('homography', ((), second, [])).status == 'too_few'
    for given, phrase in (
        ([cv2.DMatch(3, 100, 1)], 'match 0 joins 3 and 100'),
        ([(), *nearest_two], 'no match'),
    ):
        with pytest.raises(rp.InputError, match=phrase):
            fit('homography', (first, second, given))


def test_keypoints_go_with_the_points_of_a_map(cv2):
    rows, _, true = simulated('absolute_pose')
    assert_separated(fit('absolute_pose', (keypoints(cv2, rows[:, :2]), rows[:, 2:])), true)


def test_clouds_of_both_of_open3ds_interfaces_are_registered_and_fitted():
    o3d = pytest.importorskip('open3d')

    def legacy(points):
        return o3d.geometry.PointCloud(o3d.utility.Vector3dVector(np.array(points)))

    tensor = o3d.t.geometry.PointCloud(np.array(scan_at(0), np.float32))
    assert_near(rp.register_scans(legacy(scan_at(2)), tensor, 0.3).model, moved(0, 2), 0.15, 0.5)
    assert rp.register_scans(o3d.geometry.PointCloud(), o3d.t.geometry.PointCloud()).status == 'too_few'
    rows, _, true = simulated('rigid')
    index = o3d.utility.Vector2iVector(np.column_stack([np.arange(100), np.arange(100)[::-1]]))
    assert_separated(fit('rigid', (legacy(rows[:, :3]), legacy(rows[::-1, 3:]), index)), true)
