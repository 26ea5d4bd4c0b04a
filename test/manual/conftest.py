"""Small generated inputs, under the names that the manual's examples use."""

import json
import shutil
from dataclasses import replace

import numpy as np
import pytest
from manual_pages import ROOT

import robust_perception as rp
from benchmarks.survey_sites import ring_road
from robust_perception.geometry.frame_tree import SECOND
from robust_perception.io.clouds.writer import write_cloud
from robust_perception.simulation.drives import write_drive
from robust_perception.simulation.graphs import street_drive
from robust_perception.simulation.matches import PINHOLE, simulated_matches


@pytest.fixture(scope='session')
def scans():
    return [shot.points for shot in ring_road(np.random.default_rng(0), 3, 2.0, columns=300)]


@pytest.fixture(scope='session')
def inputs(tmp_path_factory, scans):
    folder, random = tmp_path_factory.mktemp('manual'), np.random.default_rng(0)
    for name in ('scans', 'out', '.ros/place_matching'):
        (folder / name).mkdir(parents=True)
    write_drive(folder / 'drive', [SECOND, 2 * SECOND, 3 * SECOND], scans)
    for name in ('scans/a.pcd', 'site.pcd', 'out/map.pcd', '.ros/place_matching/map.pcd'):
        write_cloud(folder / name, scans[0])
    for name in ('out', '.ros/place_matching'):
        shutil.copy(ROOT / 'test/stored/map_database_1/map.db', folder / name)
    write_cloud(folder / 'scans/b.pcd', scans[1])
    shutil.copy(ROOT / 'config/mapping.yaml', folder / 'out/settings.yaml')
    shutil.copy(ROOT / 'config/scan_registration.yaml', folder / 'tuned.yaml')

    graph = street_drive(random, 120).graph
    rp.write_graph(folder / 'site.g2o', graph)
    for number, name in enumerate(('robot_a.g2o', 'robot_b.g2o')):
        rp.write_graph(folder / name, replace(graph, keys=range(1000 * number, 1000 * number + 120)))
    rows = simulated_matches('rigid', random, 60).rows
    np.savetxt(folder / 'source.txt', rows[:, :3])
    np.savetxt(folder / 'target.txt', rows[:, 3:])
    for name in ('camera.yaml', 'left.yaml', 'right.yaml'):
        (folder / name).write_text(json.dumps({'camera_matrix': PINHOLE.matrix.tolist()}))
    return folder


@pytest.fixture
def home(inputs, tmp_path, monkeypatch):
    """A copy of the inputs, as the working and the home folder."""
    shutil.copytree(inputs, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv('HOME', str(tmp_path))
    return tmp_path
