"""A stray cloud is no second LiDAR."""

import numpy as np
import pytest

from robust_perception.geometry.frame_tree import SECOND, FrameTree
from robust_perception.scans.settings import ScanSettings
from robust_perception.slam.measurements import DerivedScan
from robust_perception.slam.scan_merging import ScanMerger

POINTS = np.random.default_rng(0).uniform(-9, 9, (100, 3))


@pytest.mark.parametrize('lead', [SECOND // 50, -SECOND // 50])
@pytest.mark.parametrize('stray', ['nowhere', 'base_link'])
def test_the_scans_go_on_in_their_own_frame_after_one_in_another(lead, stray):
    merger, frames = ScanMerger(), FrameTree()
    frames.add('base_link', 'lidar', 0, np.eye(4), static=True)
    clouds = sorted([(k * SECOND, 'lidar') for k in range(1, 12)] + [(3 * SECOND - lead, stray)])
    scans = [
        each
        for stamp, frame in clouds
        for each in merger.add(DerivedScan(stamp, frame, 0, lambda: (POINTS, None)), frames, ScanSettings())
    ]
    later = [(each.stamp // SECOND, each.frame, len(each.points)) for each in scans[-8:]]
    assert later == [(k, 'lidar', 100) for k in range(4, 12)]
