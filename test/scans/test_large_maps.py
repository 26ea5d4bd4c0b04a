from functools import cache

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import robust_perception as rp
from robust_perception.estimate import Refusal
from robust_perception.geometry.poses import inverse, make_pose, pose_error, transform, yaw_rotation
from robust_perception.scans import map_search, register
from robust_perception.scans.downsampling import downsample
from robust_perception.scans.map_retrieval import MapIndex
from robust_perception.scans.scan import Scan
from robust_perception.simulation.town import road_pose, town

pytestmark = pytest.mark.filterwarnings('error::RuntimeWarning')

VOXEL = 0.4
TRUTH = road_pose(17) @ make_pose(yaw_rotation(2))
TILT = make_pose(Rotation.from_euler('x', 70, degrees=True).as_matrix())


@cache
def district(seed):
    """Its map, and a scan from TRUTH."""
    random = np.random.default_rng(seed)
    scene = town(random)
    seen = [transform(pose, scene.scan(pose, random, reach=40)) for pose in map(road_pose, range(0, 40, 5))]
    return downsample(np.vstack(seen), VOXEL / 2)[0], scene.scan(TRUTH, random, reach=40)


def city(*seeds):
    places = [make_pose(yaw_rotation(k), np.array([401.3 * k, 0, 3.1 * k])) for k in range(len(seeds))]
    return np.vstack([transform(pose, district(seed)[0]) for pose, seed in zip(places, seeds, strict=True)])


def assert_found(estimate, truth=TRUTH):
    assert estimate.ok, estimate.reason
    assert np.all(np.less(pose_error(estimate.model, truth), (0.1, 0.3)))


@pytest.fixture
def retrieval_only(monkeypatch):
    monkeypatch.setattr(register, '_SEARCHABLE', 0)


def test_the_likeliest_place_is_the_sensors_despite_a_stray_point():
    index = MapIndex(np.vstack([city(0, 1, 2), [1e12, 0, 0]]), VOXEL)
    places = index.places_like(Scan(district(0)[1], VOXEL), 3)
    assert len(places) <= 3
    assert places[0] == pytest.approx(TRUTH[:3, 3], abs=0.5)


def test_each_storey_is_a_place():
    points, scan = district(0)
    index = MapIndex(np.vstack([points, np.add(points, (0, 0, 30))]), VOXEL)
    heights = sorted(each[2] - TRUTH[2, 3] for each in index.places_like(Scan(scan, VOXEL), 2))
    assert heights == pytest.approx([0, 30], abs=0.5)


def test_bare_ground_has_no_places():
    ground = np.random.default_rng(0).uniform((-50, -50, 0), (50, 50, 0.01), (20_000, 3))
    assert MapIndex(ground, VOXEL).places_like(Scan(district(0)[1], VOXEL), 3) == []


def test_a_scan_is_found_as_in_its_own_district(retrieval_only):
    points, scan = district(0)
    large, small = (rp.register_scans(scan, each, VOXEL) for each in (city(0, 1, 2), points))
    assert_found(large)
    assert large.details.keys() == small.details.keys()
    assert np.mean(large.inliers == small.inliers) > 0.98
    assert np.trace(large.covariance) == pytest.approx(np.trace(small.covariance), rel=1)


def test_the_map_may_be_the_source(retrieval_only):
    points, scan = district(0)
    large, small = (rp.register_scans(each, scan, VOXEL) for each in (city(0, 1, 2), points))
    assert_found(large, inverse(TRUTH))
    assert not large.inliers[len(points) :].any()
    assert np.mean(large.inliers[: len(points)] == small.inliers) > 0.95


def test_a_scan_from_elsewhere_is_refused(retrieval_only):
    assert rp.register_scans(district(3)[1], city(0, 1, 2), VOXEL).status == 'no_consensus'


@pytest.mark.parametrize('seeds', [(0, 1, 0), (0,) * 7])
def test_copies_of_a_place_are_ambiguous(seeds):
    assert rp.register_scans(district(0)[1], city(*seeds), VOXEL).status == 'ambiguous'


def test_a_copy_that_the_search_misses_is_still_a_rival(monkeypatch):
    contenders = map_search.contenders

    def first_only(scan, crop, settings):
        return (
            contenders(scan, crop, settings) if crop.surface.origin[0] < 200 else Refusal('no_consensus', '')
        )

    monkeypatch.setattr(map_search, 'contenders', first_only)
    assert rp.register_scans(district(0)[1], city(0, 1, 0), VOXEL).status == 'ambiguous'


def test_a_tilted_map_is_levelled_by_its_up(retrieval_only):
    tilted = transform(TILT, city(0, 1, 2))
    assert_found(rp.register_scans(district(0)[1], tilted, VOXEL, target_up=TILT[:3, 2]), TILT @ TRUTH)


def test_a_tilted_map_with_no_up_is_searched_as_a_whole():
    assert_found(rp.register_scans(district(0)[1], transform(TILT, city(0, 1)), VOXEL), TILT @ TRUTH)
