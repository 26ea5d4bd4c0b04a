"""An installation by rosdep and requirements.txt, which has no Open3D."""

import re
import shlex
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from missing_libraries import children_without
from town_drive import VOXEL, moved, scan_at

import robust_perception as rp
from robust_perception.cli.main import main
from robust_perception.dependencies import open3d, pip_command
from robust_perception.geometry.frame_tree import SECOND
from robust_perception.simulation.drives import write_drive
from robust_perception.simulation.graphs import street_drive
from robust_perception.simulation.town import town

ROOT = Path(__file__).parents[1]
COMMANDS = f"""
from robust_perception.cli.main import main
for words in (
    'register 0.npy 3.npy --voxel 0.5',
    'graph drive.g2o',
    'survey 0.npy 3.npy -o survey --voxel 0.5',
    'replay bag -o out --voxel {VOXEL}',
    'view out',
):
    print('status', main(words.split()))
"""


def test_of_the_commands_on_files_only_the_viewer_needs_open3d(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv('DISPLAY', 'none')
    rp.write_graph('drive.g2o', street_drive(np.random.default_rng(0), 120).graph)
    scans = [scan_at(0)[::3], scan_at(3)[::3]]
    np.save('0.npy', scans[0])
    np.save('3.npy', scans[1])
    write_drive('bag', [SECOND, 2 * SECOND], scans, np.array([np.eye(4), moved(0, 3)]))
    with children_without('open3d'):
        result = subprocess.run([sys.executable, '-c', COMMANDS], capture_output=True, text=True)
    assert re.findall(r'^status (\d)', result.stdout, re.M) == ['0', '0', '0', '0', '2'], result.stderr
    assert 'pip install open3d' in result.stderr.splitlines()[-1]


def test_meshes_and_the_simulated_lidar_name_the_command_that_installs_it(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, 'open3d', None)
    (tmp_path / 'part.obj').write_text('v 0 0 0\nv 1 0 0\nv 0 1 0\nf 1 2 3\n')
    with pytest.raises(rp.InputError, match=r'for meshes.* -m pip install open3d'):
        rp.mesh_rows(tmp_path / 'part.obj', np.eye(3))
    with pytest.raises(rp.InputError, match=r'for the simulated LiDAR.* -m pip install open3d'):
        town(np.random.default_rng(0))


def test_an_open3d_that_lacks_a_system_library_is_not_called_missing(tmp_path, monkeypatch):
    (tmp_path / 'open3d.py').write_text('raise ImportError("libGL.so.1: cannot open shared object file")')
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, 'open3d', raising=False)
    with pytest.raises(rp.InputError, match=r'libGL.so.1.*apt install .*libgl1'):
        open3d('meshes')


def test_the_command_keeps_numpy_and_stays_out_of_the_systems_folders(monkeypatch):
    words = [sys.executable, '-m', 'pip', 'install', 'pye57', f'numpy=={np.__version__}']
    monkeypatch.setattr(sys, 'base_prefix', '/elsewhere')
    assert shlex.split(pip_command('pye57')) == words
    monkeypatch.setattr(sys, 'base_prefix', sys.prefix)
    assert shlex.split(pip_command('pye57')) == ['PIP_BREAK_SYSTEM_PACKAGES=1', *words, '--user']


def test_a_build_without_its_requirements_says_so(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, 'tqdm', None)
    monkeypatch.delitem(sys.modules, 'robust_perception.cli.survey', raising=False)
    assert main(['survey', 'scans', '-o', 'out']) == 2
    assert re.search('tqdm.*requirements.txt', capsys.readouterr().err)


def test_rosdep_is_asked_only_for_what_both_ubuntus_package():
    """The key python3-numba resolves, though 24.04 has no such package. A -pip key could replace numpy."""
    keys = {each.text for each in ElementTree.parse(ROOT / 'package.xml').iter('exec_depend')}
    known = {f'python3-{name}' for name in ('matplotlib', 'numpy', 'pip', 'scipy', 'tqdm', 'yaml')}
    assert {each for each in keys if '-' in each} == known
