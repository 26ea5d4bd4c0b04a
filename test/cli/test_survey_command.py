import csv
import json
import shutil

import numpy as np
import pytest
from e57_files import write_e57
from scipy.spatial import cKDTree

import robust_perception as rp
from benchmarks.survey_sites import ring_road, worst_error
from robust_perception.cli.main import main
from robust_perception.geometry.poses import transform

NAMES = '=1+1;"x",y.npy', '<img src=x onerror=alert(1)>.npy', 'line\nbreak\x1b[2J.npy'


@pytest.fixture(scope='module')
def shots():
    return ring_road(np.random.default_rng(0), 3, 5.0, columns=450)


@pytest.fixture
def scans(tmp_path, shots):
    paths = [tmp_path / name for name in NAMES]
    for path, shot in zip(paths, shots, strict=True):
        np.save(path, shot.points)
    return paths


def survey(*arguments):
    return main(['survey', '--voxel', '0.5', *map(str, arguments)])


def test_the_outputs_agree_with_each_other_and_names_stay_text(tmp_path, scans, shots, capsys):
    out = tmp_path / 'out'
    assert survey(*scans, '-o', out) == 0
    printed = capsys.readouterr()
    assert printed.out.startswith('ok: 3 of 3 scans placed')
    assert '\x1b' not in printed.out + printed.err

    with (out / 'poses.csv').open(newline='') as stream:
        rows = list(csv.reader(stream))[1:]
    assert [row[0] for row in rows] == [f'./{NAMES[0]}', NAMES[1], 'line\nbreak\\x1b[2J.npy']
    poses = np.array([[*row[1:], 0, 0, 0, 1] for row in rows], float).reshape(-1, 4, 4)
    metres, degrees = worst_error(dict(enumerate(poses)), dict(enumerate(shot.pose for shot in shots)))
    assert metres < 0.15
    assert degrees < 1
    np.testing.assert_allclose(rp.read_graph(out / 'graph.g2o').poses, poses, atol=1e-6)
    merged = cKDTree(rp.read_cloud(out / 'merged.ply'))
    assert merged.query(transform(poses[2], shots[2].points))[0].max() < 0.3
    page = (out / 'report.html').read_text()
    assert '<img src=x' not in page
    assert '&lt;img src=x onerror=alert(1)&gt;.npy' in page


def test_bad_files_and_copies_are_named_and_a_second_run_resumes(tmp_path, scans, capsys):
    shutil.copy(scans[0], tmp_path / 'twin.npy')
    (tmp_path / 'short.npy').write_bytes(scans[0].read_bytes()[:500])
    (tmp_path / 'notes.txt').write_text('rain after noon')
    results = []
    for _ in range(2):  # Into the scans' own folder, where merged.ply is no scan.
        assert survey(tmp_path, '-o', tmp_path, '--json') == 0
        results.append(json.loads(capsys.readouterr().out))
    first, second = results
    reasons = {each['scan']: each['reason'] for each in second['unplaced']}
    assert reasons.keys() == {'short.npy', 'twin.npy'}
    assert 'truncated' in reasons['short.npy']
    assert reasons['twin.npy'] == f'it is a copy of {NAMES[0]}'
    assert any('notes.txt' in warning for warning in second['warnings'])
    assert (first['reused'], second['reused']) == (0, first['searches'])
    assert first['placed'] == second['placed']


def test_each_scan_of_an_e57_file_is_placed(tmp_path, shots, capsys):
    path = write_e57(tmp_path / 'site.e57', [(shot.points, None) for shot in shots[:2]])
    assert survey(path, '-o', tmp_path / 'out', '--json') == 0
    placed = json.loads(capsys.readouterr().out)['placed']
    assert [each['scan'] for each in placed] == ['site.e57#1', 'site.e57#2']


def test_no_result_exits_with_1_and_sets_earlier_poses_aside(tmp_path, scans, capsys):
    out = tmp_path / 'out'
    out.mkdir()
    (out / 'poses.csv').write_text('earlier')
    assert survey(scans[0], tmp_path / 'missing.pcd', '-o', out) == 1
    assert 'missing.pcd: cannot read' in capsys.readouterr().out
    assert not (out / 'poses.csv').exists()
    assert (out / 'poses.csv.old').read_text() == 'earlier'
    assert 'No result' in (out / 'report.html').read_text()


@pytest.mark.parametrize(
    ('arguments', 'cause'),
    [
        ('a.npy -o out', 'at least two scans'),
        ('a.npy ./a.npy -o out', 'at least two scans'),
        ('x.npy y.npy -o out', 'no scan is usable. x.npy: cannot read'),
        ('a.npy merged.ply -o .', 'would replace merged.ply'),
        ('a.npy merged.ply -o a.npy', 'not a folder'),
    ],
)
def test_bad_arguments_exit_with_2_and_name_the_cause(tmp_path, monkeypatch, capsys, arguments, cause):
    monkeypatch.chdir(tmp_path)
    for name in ('a.npy', 'merged.ply'):
        (tmp_path / name).write_text('kept')
    assert survey(*arguments.split()) == 2
    assert cause in capsys.readouterr().err
    assert (tmp_path / 'merged.ply').read_text() == 'kept'
