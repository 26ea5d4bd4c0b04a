"""The commands on a full disk and in a home folder that cannot be written."""

import os
import resource
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
from town_drive import VOXEL, moved, scan_at

from robust_perception import write_graph
from robust_perception.cli.main import main
from robust_perception.geometry.frame_tree import SECOND
from robust_perception.simulation.drives import write_drive
from robust_perception.simulation.graphs import street_drive

MARKUP = '<img src=x onerror=alert(1)>'
COMMANDS = {
    'graph': 'drive.g2o -o out/path.tum -o out/clean.g2o',
    'replay': f'bag -o out --voxel {VOXEL}',
    'survey': '0.npy 3.npy -o out --voxel 0.5',
}


@pytest.fixture(autouse=True)
def inputs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path('out').mkdir()
    write_graph('drive.g2o', street_drive(np.random.default_rng(0), 120).graph)
    scans = [scan_at(0)[::3], scan_at(3)[::3]]
    np.save('0.npy', scans[0])
    np.save('3.npy', scans[1])
    write_drive('bag', [SECOND, 2 * SECOND], scans, np.array([np.eye(4), moved(0, 3)]), robot=MARKUP)


@contextmanager
def files_of_at_most(size):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def results():
    return {path: path.is_file() and path.read_bytes() for path in Path('out').rglob('*')}


@pytest.mark.parametrize('name', COMMANDS)
def test_a_full_disk_is_named_and_leaves_every_earlier_result(name, capsys):
    command = [name, *COMMANDS[name].split()]
    assert main(command) == 0
    outputs = [path for path, content in results().items() if content and path.suffix != '.sqlite']
    sizes = {0, *(int(0.9 * path.stat().st_size) for path in outputs)}
    for path in outputs:
        path.write_bytes(path.read_bytes() + b'\n# earlier')
    before = results()
    for size in sizes:
        capsys.readouterr()
        with files_of_at_most(size):
            status = main(command)
        output = capsys.readouterr()
        assert (status, output.out) == (2, '')
        assert 'robust-perception: cannot write ' in output.err
        assert results() == before


def test_a_survey_whose_store_filled_the_disk_resumes(capsys):
    command = ['survey', *COMMANDS['survey'].split()]
    with files_of_at_most(20_000):
        assert main(command) == 2
    assert 'resume.sqlite: disk I/O error, as on a full disk' in capsys.readouterr().err
    assert main(command) == 0


def test_a_plot_needs_no_home_and_a_full_standard_output_is_named():
    elsewhere = {'HOME': '/dev/null', 'XDG_CACHE_HOME': '', 'XDG_CONFIG_HOME': '', 'MPLCONFIGDIR': ''}
    command = [Path(sys.executable).with_name('robust-perception'), 'graph', 'drive.g2o', '--plot', 'a.png']
    with open('/dev/full', 'w') as full:
        run = subprocess.run(
            command, env=os.environ | elsewhere, stdout=full, stderr=subprocess.PIPE, text=True
        )
    assert run.returncode == 2
    assert run.stderr.endswith('robust-perception: [Errno 28] No space left on device\n')
    assert Path('a.png').read_bytes().startswith(b'\x89PNG')


def test_the_names_of_topics_and_frames_stay_text_in_the_report(capsys):
    write_drive('bag', [SECOND], [scan_at(0)[::3]], robot=f'\x1b[2J{MARKUP}')
    main(['replay', 'bag', '-o', 'out', '-p', f'base_frame:={MARKUP}'])
    page = Path('out/report.html').read_text()
    assert 'alert(1)&gt;/points' in page
    assert 'alert(1)&gt;/base_link' in page
    assert '<img src=x' not in page
    assert '\x1b' not in ''.join(capsys.readouterr()) + page
