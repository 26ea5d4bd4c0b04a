from contextlib import closing
from dataclasses import replace
from itertools import count

import numpy as np
import pytest

from benchmarks.survey_sites import Shot, offices, ring_road, terrace, worst_error, write_shuffled
from robust_perception.errors import InputError
from robust_perception.geometry.poses import inverse, make_pose, transform, yaw_rotation
from robust_perception.scans.settings import ScanSettings
from robust_perception.survey import pairs
from robust_perception.survey.run import survey
from robust_perception.survey.sources import find_files, sources_in
from robust_perception.survey.store import Store

random = np.random.default_rng


@pytest.fixture(scope='module')
def street():
    return ring_road(random(0), 4, 5.0, columns=450)


def run(folder, progress=lambda *_: None, voxel=0.5):
    with closing(Store(folder / 'work.sqlite')) as store:
        return survey(sources_in(find_files([str(folder)])[0]), ScanSettings(voxel=voxel), store, progress)


def poses(result):
    return {each.source.name: each.pose for each in result.placed}


def assert_right(result, truth):
    metres, degrees = worst_error(poses(result), truth)
    assert metres < 0.15
    assert degrees < 1


def test_shuffled_scans_are_placed_and_one_from_another_town_is_named(tmp_path, street):
    [foreign] = ring_road(random(1), 1, 0.0, columns=450)
    truth = write_shuffled([*street, Shot(foreign.points, None)], tmp_path, random(0))
    result = run(tmp_path)
    [left_out] = result.unplaced
    assert truth[left_out.source.name] is None
    assert 'fits none of the 4 scans' in left_out.reason
    assert_right(result, truth)
    assert np.array_equal(result.placed[0].pose, np.eye(4))


def test_the_strongest_pair_is_thrown_out_if_it_is_wrong(tmp_path, street, monkeypatch):
    search, spoiled = pairs.search, []

    def wrong_at_first(*arguments):
        found = search(*arguments)
        if spoiled:
            return found
        spoiled.append(found)
        return replace(found, pose=found.pose @ make_pose(yaw_rotation(1.0), np.ones(3)), overlap=0.75)

    monkeypatch.setattr(pairs, 'search', wrong_at_first)
    truth = write_shuffled(street, tmp_path, random(0))
    result = run(tmp_path)
    [rejected] = [pair for pair in result.pairs if not pair.accepted]
    assert rejected.overlap == max(pair.overlap for pair in result.pairs) == 0.75
    assert rejected.residual > result.noise_bound
    assert not result.unplaced
    assert_right(result, truth)


@pytest.mark.parametrize('site', ['terrace', 'offices'])
def test_scans_from_two_repeats_of_a_scene_are_not_joined(tmp_path, site):
    if site == 'terrace':
        shots, voxel = terrace(random(1), 8, 12)[1::5], 0.2
    else:
        shots, voxel = offices(random(0), 2, 3)[::2], 0.1
    write_shuffled(shots, tmp_path, random(0))
    result = run(tmp_path, voxel=voxel)
    assert not result.ok
    assert 'the wrong repeats' in result.unplaced[0].reason


def test_scans_millions_of_metres_from_their_origin_lose_no_accuracy(tmp_path, street):
    shifts = [make_pose(None, (465_000 + 3 * index, 5_249_000, 400)) for index in range(3)]
    for index, shift in enumerate(shifts):
        np.save(tmp_path / f'{index}.npy', transform(shift, street[index].points))
    result = run(tmp_path)
    for placed, shot, shift in zip(result.placed, street[:3], shifts, strict=True):
        expected = transform(shifts[0] @ inverse(street[0].pose) @ shot.pose, shot.points)
        assert np.abs(transform(placed.pose, transform(shift, shot.points)) - expected).max() < 0.3
        assert np.linalg.norm(placed.position - shifts[0][:3, 3]) < 50


def test_an_interrupted_survey_resumes_to_the_same_result_and_notices_a_changed_file(tmp_path, street):
    searches = count(1)

    def interrupt(stage, *_):
        if stage == 'joining' and next(searches) == 2:
            raise KeyboardInterrupt

    for name in 'ab':
        write_shuffled(street, tmp_path / name, random(0))
    with pytest.raises(KeyboardInterrupt):
        run(tmp_path / 'a', interrupt)
    resumed, whole = run(tmp_path / 'a'), run(tmp_path / 'b')
    assert 2 <= resumed.reused < resumed.searches == whole.searches
    np.testing.assert_allclose(resumed.graph.poses, whole.graph.poses, atol=1e-9)

    truth = write_shuffled(street, tmp_path / 'a', random(1))
    changed = run(tmp_path / 'a')
    assert changed.reused == 0
    assert not changed.unplaced
    assert_right(changed, truth)


def test_a_damaged_store_is_set_aside_and_one_in_use_is_refused(tmp_path):
    path = tmp_path / 'work.sqlite'
    path.write_bytes(b'not a database' * 100)
    with closing(Store(path)) as store:
        assert 'damaged' in store.warnings[0]
        assert (tmp_path / 'work.sqlite.old').read_bytes().startswith(b'not a database')
        with pytest.raises(InputError, match='another process is using it'):
            Store(path)


def test_a_stored_result_with_a_flipped_bit_is_forgotten(tmp_path):
    path = tmp_path / 'work.sqlite'
    with closing(Store(path)) as store:
        store.put('spoiled', 'wordA', np.ones(2))
        store.put('sound', 'other', np.ones(2))
    path.write_bytes(path.read_bytes().replace(b'wordA', b'wordC'))
    with closing(Store(path)) as store:
        assert store.get('spoiled') is None
        assert store.get('sound')[0] == 'other'


def test_files_of_one_name_are_told_apart_by_their_folders(tmp_path):
    files = [tmp_path / 'day1' / 'a.npy', tmp_path / 'day2' / 'a.npy', tmp_path / 'day2' / 'b.npy']
    assert [source.name for source in sources_in(files)] == ['day1/a.npy', 'day2/a.npy', 'b.npy']
