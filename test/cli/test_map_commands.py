"""`replay --map` and `merge`: maps that outlast a drive."""

import json

import numpy as np
import pytest
from town_drive import VOXEL, assert_near, scan_at, write_visit

import robust_perception as rp
from robust_perception.cli.main import main
from robust_perception.geometry.frame_tree import SECOND
from robust_perception.geometry.poses import inverse
from robust_perception.io.bags.schemas import messages
from robust_perception.io.bags.writer import BagWriter
from robust_perception.io.graphs.loop_records import matrix_of
from robust_perception.simulation.town import lane_pose
from robust_perception.slam.map.assembled import AssembledMap
from robust_perception.slam.map.run_log import read_map
from robust_perception.slam.map.saving import save_map
from robust_perception.slam.map.settings import MapSettings

FIRST, SECOND_VISIT = np.arange(0, 24, 2.5), np.arange(40, 9, -2.5)
FROM_TOWN = inverse(lane_pose(0))


def replay(bag, out, *flags):
    return main(['replay', str(bag), '-o', str(out), *map(str, flags)])


def assert_on_map(folder, truth):
    rows = np.loadtxt(folder / 'trajectory.tum')
    for row, pose in zip(rows, truth, strict=True):
        assert_near(matrix_of(row[1:]), FROM_TOWN @ pose, 0.2, 0.5)


@pytest.fixture(scope='module')
def site(tmp_path_factory):
    """The second visit has the same stamps as the first, and begins where that has never been."""
    folder = tmp_path_factory.mktemp('site')
    write_visit(folder / 'first', FIRST)
    write_visit(folder / 'second', SECOND_VISIT, backwards=True)
    assert replay(folder / 'first', folder / 'a', '--voxel', VOXEL) == 0
    assert replay(folder / 'second', folder / 'b', '--voxel', VOXEL) == 0
    return folder


def test_a_later_visit_is_in_the_maps_frame_and_extends_it(site, tmp_path):
    before = (site / 'a/map.db').read_bytes()
    assert replay(site / 'second', tmp_path, '--map', site / 'a/map.db') == 0
    assert_on_map(tmp_path, [lane_pose(each, True) for each in SECOND_VISIT])
    old, new = read_map(site / 'a/map.db'), read_map(tmp_path / 'map.db')
    assert old.poses.keys() < new.poses.keys() == {each.key for each in new.keyframes}
    assert {each.voxel for each in new.keyframes} == {VOXEL}
    assert (site / 'a/map.db').read_bytes() == before


def test_visits_to_a_known_place_add_little(site, tmp_path):
    old = site / 'a/map.db'
    for visit in range(3):
        assert replay(site / 'first', tmp_path / str(visit), '--map', old) == 0
        old = tmp_path / f'{visit}/map.db'
    assert_on_map(tmp_path / '2', map(lane_pose, FIRST))
    assert old.stat().st_size < 1.1 * (site / 'a/map.db').stat().st_size


def test_a_drive_elsewhere_gets_no_pose_but_is_kept_and_does_not_merge(site, tmp_path, capsys):
    write_visit(tmp_path / 'bag', FIRST[:5], seed=1)
    assert replay(tmp_path / 'bag', tmp_path / 'out', '--map', site / 'a/map.db', '--json') == 1
    assert 'no loops link' in json.loads(capsys.readouterr().out)['reason']
    old, new = read_map(site / 'a/map.db'), read_map(tmp_path / 'out/map.db')
    assert new.poses.keys() == old.poses.keys()
    assert len(new.keyframes) > len(old.keyframes)
    assert not (tmp_path / 'out/trajectory.tum').exists()

    assert replay(tmp_path / 'bag', tmp_path / 'other') == 0
    assert (
        main(['merge', str(site / 'a/map.db'), str(tmp_path / 'other/map.db'), '-o', str(tmp_path / 'no')])
        == 1
    )
    assert not (tmp_path / 'no').exists()


def test_two_maps_merge_and_the_result_localises(site, tmp_path):
    assert main(['merge', str(site / 'a/map.db'), str(site / 'b/map.db'), '-o', str(tmp_path)]) == 0
    flags = '-p', 'reference:=map', '-p', f'map_file:={tmp_path}/map.db'
    assert replay(site / 'second', tmp_path / 'out', *flags) == 0
    assert_on_map(tmp_path / 'out', [lane_pose(each, True) for each in SECOND_VISIT])


@pytest.mark.parametrize(
    ('flags', 'cause'),
    [
        ('--map {}/a/map.db -o {}/a', 'would replace the input'),
        ('--map {}/a/map.pcd -o {}/c', 'not a map database'),
        ('--map {}/a/map.db -o {}/c -p reference:=map', 'choose one'),
    ],
)
def test_bad_usage_names_its_cause(site, flags, cause, capsys):
    assert main(['replay', str(site / 'first'), *flags.replace('{}', str(site)).split()]) == 2
    assert cause in capsys.readouterr().err


def test_a_save_keeps_both_of_two_maps_and_the_larger_has_the_name(site, tmp_path):
    def save(contents):
        return save_map(tmp_path / 'map.pcd', AssembledMap.of(contents, 'map', MapSettings()), contents)

    def held(name):
        return read_map(tmp_path / f'{name}.db').poses.keys(), len(rp.read_cloud(tmp_path / f'{name}.pcd'))

    small, large = read_map(site / 'a/map.db'), read_map(site / 'b/map.db')
    assert 'map.1' not in save(small) + save(small)
    first = held('map')
    assert 'kept as map.1.pcd' in save(large)
    second = held('map')
    assert 'map.1.pcd' in save(small)
    assert (held('map'), held('map.1')) == (second, first)
    assert not (tmp_path / 'map.2.pcd').exists()
    assert second[0] == large.poses.keys()
    assert 'map.1.pgm' in (tmp_path / 'map.1.yaml').read_text()


def test_the_map_keeps_the_intensity(tmp_path):
    with BagWriter(tmp_path / 'bag') as bag:
        for index in range(3):
            points = np.vstack([np.full((9, 3), np.nan), scan_at(index)])
            bag.write(
                'points',
                (1 + index) * SECOND,
                messages.cloud((1 + index) * SECOND, 'lidar', points, points[:, 2]),
            )
    assert replay(tmp_path / 'bag', tmp_path / 'out', '-p', 'keyframe_spacing:=50') == 0
    header, _, data = (tmp_path / 'out/map.pcd').read_bytes().partition(b'DATA binary\n')
    rows = np.frombuffer(data, '<f4').reshape(-1, 4)
    assert b'FIELDS x y z intensity' in header
    np.testing.assert_allclose(rows[:, 3], rows[:, 2], atol=0.2)
