"""`fit` on two images, and `fit --all`."""

import json
import sys
from pathlib import Path

import numpy as np
import pytest
from camera_views import OPTICAL, body_at, write_views
from match_fits import simulated
from town_drive import assert_near

from robust_perception.cli.main import main
from robust_perception.geometry.poses import inverse

CAMERA = '--intrinsics 500 510 320 240'


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_views('a.png', 'b.jpg', 'depth.png')
    Path('cut.png').write_bytes(Path('a.png').read_bytes()[:5000])
    Path('empty.png').touch()


def test_two_images_and_a_depth_give_the_metric_motion(capsys):
    assert main(f'fit absolute_pose a.png b.jpg --depth depth.png {CAMERA} --json --plot p.png'.split()) == 0
    motion = inverse(body_at(2) @ OPTICAL) @ body_at(1) @ OPTICAL
    assert_near(np.array(json.loads(capsys.readouterr().out)['model']), motion, 0.02, 0.3)
    assert Path('p.png').stat().st_size > 100_000


def test_all_finds_the_walls_and_draws_them(capsys):
    assert main(['fit', 'homography', 'a.png', 'b.jpg', '--all', '--json', '--plot', 'p.png']) == 0
    found = json.loads(capsys.readouterr().out)
    assert 2 <= len(found) <= 4
    assert Path('p.png').stat().st_size > 100_000


def test_all_prints_each_model_or_says_why_there_is_none(capsys):
    np.savetxt('two.txt', np.vstack([simulated('rigid', seed=seed).rows for seed in (1, 2)]))
    np.savetxt('none.txt', simulated('rigid', 20, 1.0).rows)
    assert main(['fit', 'rigid', 'two.txt', '--all']) == 0
    assert capsys.readouterr().out.count('ok: 70 of 200') == 2
    assert main(['fit', 'rigid', 'none.txt', '--all', '--json', '--plot', 'p.png']) == 1
    output = capsys.readouterr()
    assert (json.loads(output.out), 'no_consensus' in output.err) == ([], True)


@pytest.mark.parametrize(
    ('words', 'phrase'),
    [
        ('homography a.png cut.png', 'cut.png: it is damaged'),
        ('homography empty.png a.png', 'empty.png: the file is empty'),
        ('homography a.png gone.png', 'gone.png: No such file'),
        ('homography a.png', 'a.png is an image'),
        ('rigid a.png b.jpg', 'not rigid'),
        ('essential a.png b.jpg', '--intrinsics is missing'),
        (f'absolute_pose a.png b.jpg {CAMERA}', 'needs --depth'),
        (f'absolute_pose a.png b.jpg {CAMERA} --depth b.jpg', 'b.jpg is no depth image'),
        ('homography a.png b.jpg --depth depth.png', '--depth applies only'),
        ('homography a.png b.jpg --all --method gnc_mint', 'takes no method'),
        ('homography a.png b.jpg --all --target-up 0 0 1', 'no use for --target-up'),
    ],
)
def test_bad_input_is_named(words, phrase, capsys):
    assert main(['fit', *words.split()]) == 2
    assert phrase in capsys.readouterr().err


def test_without_opencv_it_says_what_to_install(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, 'cv2', None)
    assert main(['fit', 'homography', 'a.png', 'b.jpg']) == 2
    assert 'python3-opencv' in capsys.readouterr().err
