import subprocess
import sys
from functools import cache
from pathlib import Path

import numpy as np
from corridor_drive import points_at

from benchmarks.map_quality import disturbed, position_error, refined, town_keyframes
from robust_perception.geometry.poses import make_pose
from robust_perception.scans.downsampling import downsample
from robust_perception.slam.map import refinement
from robust_perception.slam.map.placed import PlacedScan
from robust_perception.slam.map.refinement import refined_poses

VOXEL = 0.4


@cache
def truth():
    return town_keyframes(3, 32, VOXEL, 90)[0]


def shifts(scans, others):
    return np.array([one.pose[:3, 3] - other.pose[:3, 3] for one, other in zip(scans, others, strict=True)])


def test_disturbed_poses_come_back_among_traffic_and_the_first_stays():
    scans = disturbed(truth(), 0, 0.08)
    better = refined(scans, VOXEL)
    assert position_error(better, truth()) < 0.01 < 0.1 < position_error(scans, truth())
    assert np.array_equal(better[0].pose, scans[0].pose)


def test_true_poses_stay():
    assert abs(shifts(refined(truth(), VOXEL), truth())).max() < 0.001


def test_a_wrong_pair_is_outvoted(monkeypatch):
    scans = disturbed(truth(), 0, 0.05)
    pairs = refinement._all_pairs(scans, VOXEL)
    pairs[25] = pairs[25]._replace(error=pairs[25].error + pairs[25].jacobians[0] @ [0.8, 0.5, 0, 0, 0, 0.02])
    monkeypatch.setattr(refinement, '_registered', lambda *_: pairs)
    assert position_error(refined(scans, VOXEL), truth()) < 0.01


def test_a_scan_of_another_place_moves_no_other():
    scans = list(truth())
    scans[7] = scans[7]._replace(points=scans[0].points)
    assert abs(np.delete(shifts(refined(scans, VOXEL), scans), 7, axis=0)).max() < 0.01


def test_a_corridor_is_straightened_and_keeps_its_length():
    true = [
        PlacedScan(downsample(points_at(x), 0.2)[0], make_pose(None, [x, 0, 0.8])) for x in range(30, 60, 3)
    ]
    scans = disturbed(true, 0, 0.04)
    better = refined(scans, 0.2)
    assert abs(shifts(better, scans)[:, 0]).max() < 0.02
    assert shifts(better, true)[:, 1].std() < shifts(scans, true)[:, 1].std() / 3


def test_scans_with_nothing_to_match_keep_their_poses():
    first, second = truth()[:2]
    scans = [first, second._replace(points=np.empty((0, 3))), second._replace(points=second.points[:3])]
    for count in range(4):
        assert np.array_equal(refined_poses(scans[:count], VOXEL), [each.pose for each in scans[:count]])


def test_the_warm_up_of_scans_reaches_every_kernel_of_the_map():
    script = """
import gc, numba
from benchmarks.map_quality import *

def compiled():
    kernels = [each for each in gc.get_objects() if type(each) is numba.core.registry.CPUDispatcher]
    return {(each.py_func.__name__, signature) for each in kernels for signature in each.signatures}

warm_up_scans()
before = compiled()
scans = town_keyframes(0, 16, 0.5, 30)[0]
stays(scans, 0.5), refined(scans, 0.5), occupancy_grid(scans, [], 0.5)
print(bool(before), compiled() - before)
"""
    root = Path(__file__).parents[3]
    result = subprocess.run([sys.executable, '-c', script], cwd=root, capture_output=True, text=True)
    assert result.stdout.strip() == 'True set()', result.stderr
