from itertools import pairwise

import numpy as np
import pytest
from match_fits import fit, simulated

import robust_perception as rp
from benchmarks.data import data_folder
from benchmarks.match_confidence import pure_noise
from benchmarks.several_models import KINDS, mislabelled, scenes
from robust_perception.geometry.poses import pose_error
from robust_perception.problems.catalogue import MODELS
from robust_perception.simulation.matches import PINHOLE


def fit_many(model, rows, **settings):
    return rp.fit_many(model, rows, intrinsics=PINHOLE.matrix, **settings)


def bodies(model, counts=(150, 100, 60)):
    """Each with a third of false matches. The rows, their labels, and the models."""
    parts = [simulated(model, count, 1 / 3, seed) for seed, count in enumerate(counts)]
    labels = np.concatenate([k * each.true for k, each in enumerate(parts, 1)])
    return np.vstack([each.rows for each in parts]), labels, [each.model for each in parts]


@pytest.mark.parametrize('model', MODELS)
def test_each_of_three_structures_is_found_the_largest_first(model):
    rows, labels, _ = bodies(model)
    found = fit_many(model, rows)
    assert [np.bincount(labels[each.inliers]).argmax() for each in found] == [1, 2, 3]
    assert all(each.ok for each in found)
    assert np.sum([each.inliers for each in found], axis=0).max() == 1
    assert mislabelled([each.inliers for each in found], labels) < 0.08


@pytest.mark.parametrize('model', MODELS)
def test_one_structure_is_one_and_noise_is_none(model):
    rows, _, true = simulated(model, 300)
    [found] = fit_many(model, rows)
    assert np.mean(found.inliers == true) > 0.97
    assert (
        fit_many(model, pure_noise(model, 1, 16))
        == fit_many(model, rows[:2])
        == fit_many(model, rows[:0])
        == []
    )


def test_poses_and_covariances_hold_through_repeats_gaps_and_many_rows():
    rows, labels, poses = bodies('rigid', (4000, 1500, 300))
    rows, labels = np.vstack([rows, rows[:50], np.full(6, np.nan)]), np.r_[labels, labels[:50], 0]
    found = fit_many('rigid', rows)
    assert mislabelled([each.inliers for each in found], labels) < 0.002
    for each, pose in zip(found, poses, strict=True):
        assert pose_error(each.model, pose)[0] < 4 * np.sqrt(np.trace(each.covariance[:3, :3])) < 0.01
        assert (each.details['dropped'], each.details['repeated']) == (1, 50)


def test_a_given_bound_holds_for_every_inlier():
    rows, _, _ = bodies('linear')
    found = fit_many('linear', rows, noise_bound=0.025)
    assert [each.noise_bound for each in found] == pytest.approx([0.025] * 3)
    assert all(np.abs(rows[:, :3] @ each.model - rows[:, 3])[each.inliers].max() <= 0.025 for each in found)


def test_a_deadline_ends_the_search_for_more_and_says_so():
    rows, labels, _ = bodies('homography')
    found = fit_many('homography', rows, deadline=1e-6)
    assert 1 <= len(found) < 3
    for each in found:
        assert 'deadline' in each.reason
        assert np.bincount(labels[each.inliers]).max() > 0.9 * each.inliers.sum()


def test_slices_of_a_mirrored_scene_are_no_bodies():
    assert fit_many('rigid', simulated('rigid', 400).rows * (1, 1, -1, 1, 1, 1)) == []


def test_a_lone_plane_has_no_fundamental_matrix():
    assert fit_many('fundamental', simulated('homography', 200).rows) == []


@pytest.mark.parametrize('model', KINDS)
def test_adelaide_is_labelled_within_the_target(model):
    errors = []
    for scene in scenes(data_folder(pytest.skip), model):
        found = rp.fit_many(model, scene.rows)
        assert all(a.inliers.sum() >= b.inliers.sum() for a, b in pairwise(found))
        errors.append(mislabelled([each.inliers for each in found], scene.labels))
    assert np.mean(errors) <= KINDS[model][1]


@pytest.mark.parametrize(('name', 'status'), [('breadcube', 'ok'), ('toycubecar', 'ambiguous')])
def test_one_fundamental_matrix_does_not_span_two_bodies(name, status):
    scene = next(each for each in scenes(data_folder(pytest.skip), 'fundamental') if each.name == name)
    estimate = fit('fundamental', scene.rows)
    assert estimate.status == status
    assert np.bincount(scene.labels[estimate.inliers]).max() > 0.9 * estimate.inliers.sum()


@pytest.mark.parametrize('given', [{'method': 'gnc_mint'}, {'certify': True}, {'known_inliers': [1]}])
def test_an_argument_that_it_cannot_honour_is_refused(given):
    with pytest.raises(rp.InputError, match=next(iter(given))):
        fit_many('rigid', simulated('rigid').rows, **given)
