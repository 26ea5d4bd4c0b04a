"""All three mapping nodes, fed scans alone by the player over real DDS, against `replay`."""

import numpy as np
import pytest
from scipy.spatial import cKDTree
from town_drive import ROUND_TRIP, VOXEL, assert_near, scan_from

import robust_perception as rp
from robust_perception.cli.main import main
from robust_perception.demo.clients.chain import ChainClient
from robust_perception.demo.clients.node import private_ros
from robust_perception.geometry.frame_tree import SECOND
from robust_perception.geometry.poses import inverse
from robust_perception.io.graphs.loop_records import matrix_of
from robust_perception.nodes.launching.plan import plan_chain
from robust_perception.simulation.drives import write_drive

STAMPS = [100 * SECOND + index * SECOND // 4 for index in range(len(ROUND_TRIP))]


def test_from_scans_alone_the_live_path_and_map_are_those_of_replay(tmp_path):
    write_drive(tmp_path / 'input', STAMPS, map(scan_from, ROUND_TRIP))
    assert main(['replay', str(tmp_path / 'input'), '-o', str(tmp_path), '--voxel', str(VOXEL)]) == 0
    plan = plan_chain({'voxel': str(VOXEL)})
    plan.nodes[0].parameters.update(queue_size=len(STAMPS))
    with private_ros(), ChainClient(plan) as chain:
        chain.wait_until_active()
        chain.play(tmp_path / 'input', rate=2)
        status = chain.settle()['loop_closure']
        (stamps, path), live = chain.path(), chain.map()

    replayed = np.array([matrix_of(row[1:]) for row in np.loadtxt(tmp_path / 'trajectory.tum')])
    assert stamps.tolist() == STAMPS
    for pose, other, truth in zip(path, replayed, inverse(ROUND_TRIP[0]) @ ROUND_TRIP, strict=True):
        assert_near(pose, other, 0.001, 0.01)
        assert_near(pose, truth, 0.2, 0.5)
    assert int(status['accepted']) == np.count_nonzero(~rp.read_graph(tmp_path / 'graph.g2o').odometry) > 3
    stored = rp.read_cloud(tmp_path / 'map.pcd')
    assert len(live) == pytest.approx(len(stored), rel=0.01)
    assert np.median(cKDTree(stored).query(live)[0]) < 0.01
