"""`robust-perception view`, and the forms of a map's cloud that Open3D reads."""

import os
import shutil
import signal
import subprocess
import sys
import time
from contextlib import contextmanager

import numpy as np
import pytest
from matplotlib.colors import to_rgb
from town_drive import ROUND_TRIP, VOXEL, moved, scan_at, write_round_trip

import robust_perception as rp
from robust_perception.cli import view
from robust_perception.cli.main import main
from robust_perception.geometry.poses import inverse, make_pose, transform
from robust_perception.io.map_database import write_map_database
from robust_perception.report.map_layers import layers_of
from robust_perception.report.plots import BLUE, ORANGE
from robust_perception.slam.map.run_log import read_map

TRUTH = (inverse(ROUND_TRIP[0]) @ ROUND_TRIP)[:, :3, 3]
UTM = np.array([5e5, 5e6, 0])
# A shell's background job, as a test run may be, ignores Ctrl-C.
VIEW = """
import signal
from robust_perception.cli.main import main
signal.signal(signal.SIGINT, signal.default_int_handler)
raise SystemExit(main())
"""


@pytest.fixture(scope='module')
def site(tmp_path_factory):
    """A replay in `out`, and its database moved to UTM coordinates."""
    folder = tmp_path_factory.mktemp('site')
    write_round_trip(folder / 'bag')
    assert main(['replay', str(folder / 'bag'), '-o', str(folder / 'out'), '--voxel', str(VOXEL)]) == 0
    contents = read_map(folder / 'out/map.db')
    poses = {key: make_pose(translation=UTM) @ pose for key, pose in contents.poses.items()}
    write_map_database(folder / 'far.db', contents._replace(poses=poses))
    return folder


@pytest.fixture
def shown(monkeypatch):
    """The titles and layers that would go to the window."""
    calls = []
    monkeypatch.setattr(view, 'check_viewer', lambda: None)
    monkeypatch.setattr(view, 'show', lambda *given: calls.append(given))
    return calls


def places_in(path):
    return {each.name: each.places for each in layers_of(path)}


def farthest(points, others):
    return np.linalg.norm(points.reshape(-1, 1, 3) - others, axis=2).min(axis=1).max()


@pytest.mark.parametrize(
    'names', [('map.pcd', 'graph.g2o'), ('map.pcd', 'map.db'), ('map.db',)], ids=' '.join
)
def test_a_map_has_its_cloud_its_path_and_its_accepted_loops(site, tmp_path, names):
    for name in names:
        shutil.copy(site / 'out' / name, tmp_path)
    places, loops = places_in(tmp_path), np.sum(~rp.read_graph(site / 'out/graph.g2o').odometry)
    assert len(places['points']) == pytest.approx(len(rp.read_cloud(site / 'out/map.pcd')), rel=0.01)
    assert len(places['loops']) == loops > 0
    assert farthest(places['steps'], TRUTH) < 0.5
    assert farthest(places['loops'][:, [0, -1]], TRUTH) < 0.5


def test_a_database_shows_no_false_loop_and_its_path_lies_under_its_stored_poses(site, tmp_path):
    contents, before = read_map(site / 'far.db'), places_in(site / 'far.db')
    true = next(each for each in contents.edges if not each.odometry)
    false = true._replace(pose=true.pose + np.array([30, 0, 0, 0, 0, 0, 0]))
    poses = {key: make_pose(translation=(0, 0, n)) @ p for n, (key, p) in enumerate(contents.poses.items())}
    write_map_database(tmp_path / 'a.db', contents._replace(edges=[*contents.edges, false], poses=poses))
    after = places_in(tmp_path / 'a.db')
    assert len(after['loops']) == len(before['loops'])
    assert farthest(np.array(list(poses.values()))[:, :3, 3], after['steps'].reshape(-1, 3)) < 1e-6


def test_a_localised_drive_has_only_its_path(site, tmp_path):
    shutil.copy(site / 'out/trajectory.tum', tmp_path)
    [(name, steps, _)] = layers_of(tmp_path)
    assert (name, len(steps)) == ('steps', len(TRUTH) - 1)


def test_a_pair_is_shown_registered_or_else_as_given_and_a_survey_with_its_pairs(
    tmp_path, shown, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    source, target = scan_at(3)[::3], scan_at(0)[::3]
    for name, points in ('source', source), ('target', target), ('few', source[:5]):
        np.save(name, points)
    assert main(['view', 'source.npy', 'target.npy', '--voxel', '0.5']) == 0
    assert main(['view', 'few.npy', 'target.npy']) == 1
    (title, (fixed, placed)), (refusal, (_, given)) = shown
    assert (title.split()[0], refusal.split()[0]) == ('registered:', 'NOT')
    np.testing.assert_array_equal(fixed.places, target)
    np.testing.assert_allclose(placed.places, transform(moved(0, 3), source), atol=0.5)
    np.testing.assert_array_equal(given.places, source[:5])

    assert main(['survey', 'source.npy', 'target.npy', '-o', 'out', '--voxel', '0.5']) == 0
    [pair] = places_in(tmp_path / 'out')['pairs']
    assert np.linalg.norm(pair[0] - pair[-1]) == pytest.approx(3, abs=0.1)


@pytest.mark.parametrize(
    ('words', 'cause'),
    [
        ('.', 'has none of map.pcd'),
        ('absent.db', 'cannot read absent.db'),
        ('nan.npy', 'no finite point'),
        ('nan.npy --voxel 1', '--voxel is for registering a pair'),
    ],
)
def test_bad_input_names_its_cause(tmp_path, monkeypatch, shown, capsys, words, cause):
    monkeypatch.chdir(tmp_path)
    np.save('nan', np.full((4, 3), np.nan))
    assert main(['view', *words.split()]) == 2
    assert cause in capsys.readouterr().err


@pytest.mark.parametrize(('display', 'cause'), [('', 'DISPLAY is not set'), ('none', 'the display none')])
def test_without_a_display_it_says_so(monkeypatch, capsys, display, cause):
    monkeypatch.setenv('DISPLAY', display)
    assert main(['view', 'anything']) == 2
    assert cause in capsys.readouterr().err


@contextmanager
def running(*command, **options):
    with subprocess.Popen(command, **options) as process:
        try:
            yield process
        finally:
            process.terminate()


def pixels_of(screen, colour):
    """In Xvfb's file, which ends with the pixels as blue, green, red and padding."""
    pixels = np.frombuffer(screen.read_bytes()[-4 * 1400 * 900 :], np.uint8).reshape(-1, 4)[:, 2::-1]
    return np.sum(np.abs(pixels - 255 * np.array(to_rgb(colour))).max(axis=1) < 30)


@pytest.mark.skipif(not shutil.which('Xvfb'), reason='it needs Xvfb')
def test_a_real_window_shows_a_map_far_from_the_origin_until_ctrl_c(site, tmp_path):
    screen = '-screen', '0', '1400x900x24', '-fbdir', tmp_path
    with running('Xvfb', '-displayfd', '1', '-nolisten', 'tcp', *screen, stdout=subprocess.PIPE) as server:
        display = {'DISPLAY': f':{int(server.stdout.readline())}'}
        with running(sys.executable, '-c', VIEW, 'view', site / 'far.db', env=os.environ | display) as viewer:
            deadline = time.monotonic() + 120
            while min(pixels_of(tmp_path / 'Xvfb_screen0', each) for each in (BLUE, ORANGE, '0.6')) < 10:
                assert viewer.poll() is None
                assert time.monotonic() < deadline
                time.sleep(0.5)
            viewer.send_signal(signal.SIGINT)
            assert viewer.wait(60) == 130


@pytest.mark.parametrize(
    'command', ['replay {0}/bag --duration 1 --map {0}/far.db', 'merge {0}/far.db {0}/far.db']
)
def test_a_map_in_float64_comes_with_a_warning_or_as_a_ply_that_open3d_reads(site, tmp_path, capsys, command):
    read = pytest.importorskip('open3d').io.read_point_cloud
    words = [*command.format(site).split(), '-o', str(tmp_path)]
    assert main(words) == 0
    assert 'the PLY that --ply writes' in ''.join(capsys.readouterr())
    points = rp.read_cloud(tmp_path / 'map.pcd')
    assert main([*words, '--ply']) == 0
    assert 'is in float64' not in ''.join(capsys.readouterr())
    np.testing.assert_array_equal(read(str(tmp_path / 'map.ply')).points, points)
    assert np.abs(points - UTM).max() < 200
