"""The manual's Python and its `robust-perception` commands, run as they stand."""

from contextlib import redirect_stdout
from importlib import import_module
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from camera_views import write_views
from e57_files import write_e57
from manual_pages import blocks, commands

import robust_perception as rp
from robust_perception.cli.main import main
from robust_perception.io.clouds.writer import write_cloud
from robust_perception.simulation.matches import simulated_matches
from robust_perception.simulation.scene import convex

PLACEHOLDERS = {
    'BAG': 'drive',
    'GRAPH': 'site.g2o',
    'MATCHES.csv': 'matches.csv',
    'SCANS': 'scans',
    'SOURCE': 'scans/b.pcd',
    'TARGET': 'scans/a.pcd',
}
# These wait for live nodes or a window, or take minutes, and have tests of their own.
ONLY_PARSED = 'play', 'demo', 'compile', 'view'
COMMANDS = [
    *commands('robust-perception'),
    *commands('ros2', 'run', 'robust_perception', 'robust-perception'),
]


def examples(language):
    return [pytest.param(code, id=page.name) for page, code in blocks(language)]


@pytest.mark.parametrize('code', examples('python'))
def test_a_whole_example_gives_an_answer(code):
    names = {}
    exec(code, names)
    assert names['estimate'].ok


@pytest.mark.parametrize('code', examples('py'))
def test_a_fragment_gives_an_answer_or_a_message(code, home):
    clock, messages = pytest.importorskip('rclpy.clock'), pytest.importorskip('sensor_msgs.msg')
    random, sent = np.random.default_rng(0), []
    rows = simulated_matches('panorama' if 'panorama' in code else 'rigid', random, 60).rows
    write_part(random)
    names = {
        'rp': rp,
        'rows': rows,
        'sigma': np.ones(len(rows)),
        'previous_pixels': rows[:, :2],
        'pixels': rows[:, 2:4],
        'rough_pose': np.eye(4),
        'image': messages.Image(),
        'node': SimpleNamespace(get_clock=clock.Clock),
        'publisher': SimpleNamespace(publish=sent.append),
    }
    exec(code, names)
    assert names['estimate'].ok if 'estimate' in names else {each.width for each in sent} == {len(rows)}


@pytest.mark.parametrize('words', COMMANDS, ids=' '.join)
def test_a_command_gives_an_answer(words, home, scans, monkeypatch):
    if words[0] in ONLY_PARSED:
        monkeypatch.setattr(import_module(f'robust_perception.cli.{words[0]}'), 'run', lambda options: 0)
    if words[0] == 'fit':
        rows = simulated_matches(words[1], np.random.default_rng(0), 60).rows
        np.savetxt('matches.csv', rows, delimiter=',')
    if 'A.png' in words:
        write_views('A.png', 'B.png', 'A_depth.png')
    for scan, name in zip(scans, ('north.laz', 'south.laz', 'hall.e57'), strict=True):
        if name in words:
            write_scan(name, scan)
    for earlier in COMMANDS:
        if '>' in earlier and earlier != words and earlier[-1] in words:
            run(earlier)
    assert run(words) == 0


def run(words):
    words = [PLACEHOLDERS.get(each, each) for each in words]
    if '>' not in words:
        return main(words)
    with Path(words[-1]).open('w') as output, redirect_stdout(output):
        return main(words[:-2])


def write_scan(name, points):
    if name.endswith('.e57'):
        write_e57(name, [(points, None)])
        return
    cloud = pytest.importorskip('laspy').create()
    cloud.x, cloud.y, cloud.z = points.T
    cloud.write(name)


def write_part(random):
    """A lump, and a scan of it that is a little off."""
    triangles = convex(random.normal(size=(12, 3)))
    corners = [''.join('vertex {} {} {}\n'.format(*corner) for corner in each) for each in triangles]
    facets = ''.join(f'facet normal 0 0 0\nouter loop\n{each}endloop\nendfacet\n' for each in corners)
    Path('part.stl').write_text(f'solid part\n{facets}endsolid part\n')
    points = (random.dirichlet(np.ones(3), 10) @ triangles).reshape(-1, 3)
    write_cloud('scan.pcd', random.normal(points + 0.03, 0.002))
