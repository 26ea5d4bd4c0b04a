import numpy as np
import pytest
import sampled_scenes as scenes
from scipy.spatial import cKDTree
from scipy.spatial.transform import Rotation

from robust_perception.geometry.poses import UP, inverse, make_pose, transform, yaw_rotation
from robust_perception.scans.alignment import in_voxels
from robust_perception.scans.descriptors import Features, describe
from robust_perception.scans.downsampling import downsample
from robust_perception.scans.evidence import _sum_facings
from robust_perception.scans.free_space import clearance, is_pierced
from robust_perception.scans.kd_tree import build_tree, nearest
from robust_perception.scans.matching import match
from robust_perception.scans.normals import estimate_normals
from robust_perception.scans.plane_fit import eigenvalues
from robust_perception.scans.refinement import converge, polish
from robust_perception.scans.scan import Scan


@pytest.fixture
def random():
    return np.random.default_rng(0)


@pytest.fixture
def yard(random):
    source, target, truth = scenes.pair(scenes.yard(random, 4, 0, 25), random)
    source, target = Scan(source, 0.3), Scan(target, 0.3)
    return source, target, in_voxels(source, target, truth)


@pytest.mark.parametrize(('count', 'voxel'), [(3000, 0.7), (150_000, 0.1)])
def test_downsampling_gives_each_voxel_its_centroid(random, count, voxel):
    points = random.normal(0, 2, (count, 3))
    downsampled, rows = downsample(points, voxel)
    _, cells, sizes = np.unique(
        np.round(points / voxel) @ [1, 1e3, 1e6], return_inverse=True, return_counts=True
    )
    centroids = np.column_stack([np.bincount(cells, column) / sizes for column in points.T])
    assert len(downsampled) == len(centroids)
    assert np.allclose(downsampled[rows], centroids[cells])


@pytest.mark.parametrize('count', [1, 16, 17, 5000])
@pytest.mark.parametrize('decimals', [0, 9])
def test_the_tree_finds_what_scipy_finds(random, count, decimals):
    points, queries = random.normal(0, 2, (count, 3)).round(decimals), random.normal(0, 2, (5000, 3))
    tree, order = build_tree(points)
    rows = nearest(tree, queries, 1.0)
    found = np.where(rows < 0, np.inf, np.linalg.norm(points[order[rows]] - queries, axis=1))
    assert np.allclose(found, cKDTree(points).query(queries, distance_upper_bound=1.0)[0])


def test_eigenvalues_hold_also_where_they_are_equal(random):
    for values in (*random.random((50, 3)), (0, 0, 1), (0, 1, 1), (1, 1, 1), (0, 0, 0), (1e-8, 0.5, 1)):
        axes = np.linalg.qr(random.normal(size=(3, 3)))[0]
        found = eigenvalues(*(axes * values @ axes.T)[np.triu_indices(3)])
        np.testing.assert_allclose(found, np.sort(values), atol=1e-7)


def test_normals_are_the_least_axis_of_the_nearest_points(random):
    tree, _ = build_tree(np.vstack([[-1e9] * 3, random.normal(0, (12, 12, 0.3), (2000, 3))]))
    normals, spreads = estimate_normals(tree, 6)
    partners = cKDTree(tree.points).query(tree.points, 16, distance_upper_bound=6)[1]
    patches = [tree.points[rows[rows < len(tree.points)]] for rows in partners]
    enough = np.array([len(patch) >= 5 for patch in patches])
    variances, axes = np.linalg.eigh([np.cov(patch.T, bias=True) for patch in patches if len(patch) >= 5])
    assert np.allclose(spreads[enough] ** 2, variances, atol=1e-4)
    assert np.allclose(np.abs(np.sum(normals[enough] * axes[:, :, 0], axis=1)), 1)
    assert not enough.all()
    assert not normals[~enough].any()


def test_a_descriptor_is_the_spin_image_of_its_neighbourhood(yard):
    surface = yard[0].surface
    centres, cells = downsample(surface.points, 2.5)
    normals = np.empty_like(centres)
    normals[cells] = surface.normals
    features = describe(surface, UP, 10)
    assert len(features.keypoints) == 10
    for keypoint, descriptor in zip(*features, strict=True):
        near = np.linalg.norm(centres - keypoint, axis=1) < 20
        offsets, facing = centres[near] - keypoint, normals[near]
        distances = np.hypot(*offsets[:, :2].T)
        towards = (np.sum(facing[:, :2] * offsets[:, :2], axis=1) / np.maximum(distances, 1e-9)) ** 2
        shares = [facing[:, 2] ** 2, towards, np.sum(facing[:, :2] ** 2, axis=1) - towards]
        rings = np.maximum(0, 1 - np.abs(distances[:, None] / 5 - np.arange(5))) / np.arange(1, 6)
        layers = np.maximum(0, 1 - np.abs(3 + 3 * offsets[:, 2:] / 20 - np.arange(7)))
        image = np.einsum('nr,nl,fn->rlf', rings, layers, shares).ravel()
        assert np.allclose(descriptor**2, image / image.sum(), atol=1e-5)


def test_matches_are_the_two_best_partners_once_hubs_are_marked_down(random):
    source, target = (
        Features(random.uniform(0, 1e5, (count, 3)), random.random((count, 20), np.float32))
        for count in (50, 1300)
    )
    similarity = source.descriptors @ target.descriptors.T
    best = np.argsort(0.5 * similarity.max(axis=0) - similarity, axis=1)[:, :2]
    assert np.array_equal(match(source, target)[:, 3:], target.keypoints[best.ravel()])


def test_refinement_closes_an_error_of_several_voxels(yard):
    source, target, truth = yard
    [rough] = converge(source.surface, target.surface, [truth @ make_pose(yaw_rotation(0.05), [2, -1, 1])])
    pose = polish(source.surface, target.surface, rough)
    assert scenes.is_near(pose, truth, 0.1, 0.1)
    assert np.allclose(pose[:3, :3] @ pose[:3, :3].T, np.eye(3))


def test_evidence_sums_the_normals_of_each_class_of_points(yard):
    source, target, truth = yard
    own, other, space = source.surface, target.surface, target.free_space
    pose, rows = truth @ make_pose(yaw_rotation(0.2)), own.sample(2000)
    moved, normals = transform(pose, own.points[rows]), own.normals[rows]
    distances, partners = cKDTree(other.points).query(moved)
    touching = distances < 1.5
    on_plane = np.abs(np.sum(other.normals[partners] * (moved - other.points[partners]), axis=1)) < 0.5
    parallel = np.abs(np.sum(other.normals[partners] * (normals @ pose[:3, :3].T), axis=1)) > 0.8
    free = ~touching & [clearance(space, *point) > 1 for point in moved]
    kinds = [
        np.ones(len(rows)),
        (touching & on_plane & parallel) * other.reliability[partners],
        touching,
        free,
    ]
    expected = np.einsum('kn,n,ni,nj->kij', kinds, own.reliability[rows], normals, normals)
    assert free.any()
    viewpoints = np.array([source.free_space.viewpoint, transform(inverse(pose), space.viewpoint)])
    sums = _sum_facings(own.arrays, own.salience, viewpoints, rows, pose, other.arrays, space)
    assert np.allclose(sums[:4], expected)

    rays = viewpoints[:, None] - own.points[rows]
    errors = np.abs(np.sum(other.normals[partners] * (moved - other.points[partners]), axis=1))
    close = (distances < 2.5) & (errors < np.minimum(0.1 + 0.002 * np.linalg.norm(rays[1], axis=1), 0.5))
    same_face = np.sum(rays * normals, axis=2).prod(axis=0) >= 0
    patches = zip(map(tuple, moved), map(tuple, normals @ pose[:3, :3].T), strict=True)
    pierced = (
        ~close & (own.spreads[rows, 0] < 0.15) & [is_pierced(space, other.points, *each) for each in patches]
    )
    clear = ~touching & [clearance(space, *point) > 1.1 for point in moved]
    salience = own.salience[rows]
    weights = [
        salience,
        salience * close * same_face,
        salience * (distances < 2.5),
        np.maximum(pierced, salience * clear),
    ]
    assert pierced.any()
    assert np.allclose(sums[4:], np.einsum('kn,ni,nj->kij', weights, normals, normals))


def test_the_points_of_one_plane_share_a_vote(yard):
    surface = yard[0].surface
    rows = surface.sample(256)
    offsets = np.einsum('ijk,jk->ij', surface.points[:, None] - surface.points[rows], surface.normals[rows])
    coplanar = (np.abs(offsets) < 1) & (np.abs(surface.normals @ surface.normals[rows].T) > 0.9)
    assert np.mean(np.isclose(surface.salience, 1 / (1 + 100 * coplanar.mean(axis=1)))) > 0.999


def test_a_ray_pierces_a_patch_just_before_a_wall_but_none_on_it_or_behind(random):
    scan = Scan(scenes.sample(scenes.empty_room(), random, density=100) - [0, 0, 1.5], 0.2)
    points = (np.array([[11.7, 0, 0], [12, 0, 0], [12.3, 0, 0]]) - scan.surface.origin) / 0.2
    pierced = [
        is_pierced(scan.free_space, scan.surface.points, tuple(each), (1.0, 0.0, 0.0)) for each in points
    ]
    assert pierced == [True, False, False]
    assert clearance(scan.free_space, *points[0]) < 1


def test_a_cloud_far_from_its_origin_is_no_single_view(random):
    wall = scenes.sample(scenes.wall((0, -5), (0, 5), 4), random, density=100)
    assert [Scan(wall + np.array([away, 0, 0]), 0.2).has_view for away in (8, 80)] == [True, False]


def test_space_is_free_before_a_wall_and_unknown_behind_it_or_overhead(random):
    scan = Scan(scenes.sample(scenes.empty_room(), random, density=100) - [0, 0, 1.5], 0.1)
    points = (np.array([[8, 0, 0], [0, -5, 0], [13, 0, 0], [0, 0, 2]]) - scan.surface.origin) / 0.1
    assert [clearance(scan.free_space, *point) > 1 for point in points] == [True, True, False, False]


def test_a_cloud_that_shows_what_its_walls_hide_is_no_single_view(random):
    assert not Scan(scenes.sample(scenes.aisles(), random, density=4) - [5, 2.5, 1.5], 0.3).has_view


def test_up_is_found_in_a_tilted_scan_and_not_in_a_random_volume(random):
    tilt = make_pose(Rotation.from_euler('xy', [12, -8], degrees=True).as_matrix())
    scan = Scan(transform(inverse(tilt), scenes.sample(scenes.yard(random), random)), 0.3)
    assert np.allclose(scan.up, tilt[2, :3], atol=0.005)
    assert Scan(random.uniform(0, 20, (20_000, 3)), 0.3).up is None
