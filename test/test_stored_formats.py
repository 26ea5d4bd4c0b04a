"""What users have stored must open whole. Each folder in stored/ was written by a release, and never changes.

The journals of version 1 hold `Square`. That of version 2 and the map databases are of a replay of
`write_visit(folder, [0, 3, 6, 9])`, at a voxel of 0.8 and a spacing of 5 m. The database of version 2 was
given `EARTH` and one fix.
The parameter files are the shipped ones, with a few values changed.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import yaml
from corridor_drive import scan_of
from loop_drives import Square, distance, feed, stamp, told
from placed_maps import EARTH, fix_at
from town_drive import assert_near, scan_from

from robust_perception import InputError
from robust_perception.geometry.poses import inverse
from robust_perception.io.map_database import MapContents, extend_map_database
from robust_perception.nodes.launching.plan import plan_node
from robust_perception.parameters.values import KINDS, ChainValues
from robust_perception.simulation.town import lane_pose
from robust_perception.slam.backend.backend import Backend
from robust_perception.slam.backend.settings import BackendSettings
from robust_perception.slam.localisation.sites import KeyframeSite
from robust_perception.slam.map.run_log import read_map
from robust_perception.slam.odometry.scan_odometry import ScanOdometry
from robust_perception.slam.odometry.settings import ScanOdometrySettings

STORED = Path(__file__).parent / 'stored'


def resumed(name, folder):
    shutil.copy(STORED / 'journal_1' / name, folder / 'state.jsonl')
    return Backend(BackendSettings(state_file=str(folder / 'state.jsonl'), graph_folder=str(folder)))


def records(path):
    return [json.loads(line) for line in path.read_text().splitlines()]


@pytest.mark.parametrize(
    ('name', 'key', 'loops'), [('odom', stamp, 6), ('edges', str, 6), ('loaded', str, 5)]
)
def test_a_journal_of_version_1_gives_its_decisions_and_loses_no_record(name, key, loops, tmp_path):
    backend = resumed(f'{name}.jsonl', tmp_path)
    assert told(backend.settle()) == dict(list(Square(key=key).verdicts().items())[:loops])
    backend.save()
    backend.close()
    for copy in ('graph.jsonl', 'state.jsonl'):
        assert records(tmp_path / copy)[1:] == records(STORED / f'journal_1/{name}.jsonl')[1:]


def test_a_drive_goes_on_from_a_journal_of_version_1(tmp_path):
    drive, backend = Square(55, key=stamp), resumed('odom.jsonl', tmp_path)
    report = feed(backend, drive.odom(50)).settle()
    backend.close()
    assert (report.status, report.pose.stamp) == ('ok', stamp(54))
    assert distance(report.pose.pose, drive.truth[-1]) < 0.3


def test_a_journal_of_version_2_loses_no_record(tmp_path):
    shutil.copy(stored := STORED / 'journal_2/graph.jsonl', tmp_path / 'state.jsonl')
    backend = Backend(BackendSettings(state_file=str(tmp_path / 'state.jsonl'), graph_folder=str(tmp_path)))
    backend.save()
    backend.close()
    assert records(tmp_path / 'graph.jsonl')[1:] == records(stored)[1:]
    assert {'walk', 'own'} <= records(stored)[-1].keys()


def test_a_map_database_of_version_1_opens_whole_and_localises(tmp_path):
    contents = read_map(shutil.copy(STORED / 'map_database_1/map.db', tmp_path))
    assert (len(contents.keyframes), len(contents.poses), len(contents.edges)) == (2, 2, 2)
    core = ScanOdometry(ScanOdometrySettings(reference='map', odom_frame=''))
    core.set_site(KeyframeSite(contents))
    report = core.process(scan_of(scan_from(lane_pose(4)), 1))
    assert_near(report.estimate.pose, inverse(lane_pose(0)) @ lane_pose(4), 0.2, 1)


def test_a_map_database_of_version_1_becomes_version_2_with_the_first_write_that_succeeds(tmp_path):
    path = Path(shutil.copy(STORED / 'map_database_1/map.db', tmp_path))
    data, old = path.read_bytes(), read_map(path)
    assert old[3:] == (None, [])
    with pytest.raises(InputError):
        extend_map_database(path, MapContents(old.keyframes))
    assert path.read_bytes() == data

    keyframe = old.keyframes[0]._replace(key='run-0123456789ab/1')
    fix = fix_at(0, 1)._replace(key=keyframe.key)
    extend_map_database(path, MapContents([keyframe], [], old.poses, EARTH, [fix]))
    new = read_map(path)
    assert path.read_bytes()[63] == 2
    np.testing.assert_equal(new[:2], ([*old.keyframes, keyframe], old.edges))
    assert (new.poses.keys(), new.earth.sigma, new.fixes[0].key) == (old.poses.keys(), 1.5, fix.key)


def test_a_map_database_of_version_2_opens_whole(tmp_path):
    keyframes, edges, poses, earth, [fix] = read_map(shutil.copy(STORED / 'map_database_2/map.db', tmp_path))
    assert (len(keyframes), len(poses), len(edges), earth[1:]) == (2, 2, 2, (True, 1.5))
    np.testing.assert_allclose([earth.datum, fix.position], [[48.1, 11.6, 520]] * 2, rtol=1e-9)
    assert (fix.key, fix.frame, fix.lever.tolist()) == (keyframes[0].key, 'gnss', [0, 0, 1])


def stored_values(name):
    sections = yaml.safe_load((STORED / f'parameters_1/{name}.yaml').read_text())
    return {node: each['ros__parameters'] for node, each in sections.items()}


def plain(settings, names):
    return json.loads(json.dumps({name: getattr(settings, name) for name in names}))


@pytest.mark.parametrize('node', [*KINDS, 'match_estimation'])
def test_a_nodes_parameter_file_sets_every_value(node):
    plan, values = (
        plan_node(node, {'params_file': STORED / f'parameters_1/{node}.yaml'}, [], {}),
        stored_values(node)['/**'],
    )
    assert (plain(plan.nodes[0].settings(), values), plan.warnings) == (values, [])


@pytest.mark.parametrize('name', [*KINDS, 'mapping'])
def test_in_the_chain_a_parameter_file_reaches_its_own_nodes_and_no_other(name):
    chain, stored = ChainValues(), stored_values(name)
    chain.read(STORED / f'parameters_1/{name}.yaml')
    assert chain.warnings == []
    for node in KINDS:
        if values := stored.get('/**' if node == name else f'/**/{node}'):
            assert plain(chain.settings(node), values) == values
        else:
            assert chain.settings(node) == ChainValues().settings(node)
