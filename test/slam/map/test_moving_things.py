import numpy as np

from benchmarks.map_quality import disturbed, gone_and_kept, town_keyframes
from robust_perception.slam.map.moving_things import stays
from robust_perception.slam.map.placed import PlacedScan


def test_traffic_goes_and_the_town_stays():
    scans, moving = town_keyframes(7, 32, 0.4)
    gone, kept = gone_and_kept(stays(disturbed(scans, 7, 0.03), 0.4), moving)
    assert gone > 0.95
    assert kept > 0.99


def test_a_town_without_traffic_stays():
    scans, _ = town_keyframes(8, 16, 0.5, 80, traffic=False)
    assert np.concatenate(stays(disturbed(scans, 8, 0.03), 0.5)).mean() > 0.99


def test_without_a_witness_nothing_goes():
    [scan], _ = town_keyframes(7, 16, 0.5, 1)
    far = scan._replace(pose=scan.pose + 1000 * np.eye(4, k=3))
    scans = [scan, PlacedScan(np.empty((0, 3)), scan.pose), far, PlacedScan(np.zeros((1, 3)), scan.pose)]
    assert [mask.sum() for mask in stays(scans, 0.5)] == [len(each.points) for each in scans]
    assert stays([], 0.5) == []
