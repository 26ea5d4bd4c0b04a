"""All three mapping nodes, fed scans alone by the player over real DDS, against `replay`."""

from functools import cache

import numpy as np
import pytest
from missing_libraries import children_without
from node_rigs import go
from rcl_interfaces.srv import GetParameters
from scipy.spatial import cKDTree
from std_srvs.srv import Trigger
from tf2_msgs.msg import TFMessage
from town_drive import ROUND_TRIP, VOXEL, assert_near, scan_from

import robust_perception as rp
from robust_perception.cli.main import main
from robust_perception.demo.clients.chain import ChainClient
from robust_perception.demo.clients.node import private_ros
from robust_perception.geometry.frame_tree import SECOND
from robust_perception.geometry.poses import inverse, pose_error
from robust_perception.io.bags.schemas import messages
from robust_perception.io.bags.writer import BagWriter
from robust_perception.io.graphs.loop_records import matrix_of
from robust_perception.io.messages.fields import pose_of
from robust_perception.nodes.launching.plan import plan_chain

TRUTH, COUNT = inverse(ROUND_TRIP[0]) @ ROUND_TRIP, len(ROUND_TRIP)
STEADY = [(100 + index / 4, index) for index in range(COUNT)]
# Stamps in seconds, each with the place of its scan. The robot waits while its stamps are at fault.
DRIVES = {
    'steady': STEADY,
    'zero, repeated, late, far back and far ahead': [
        *[*STEADY[:4], (0, 3), STEADY[3], (100.6, 3), (7, 3)],
        *[*STEADY[4:7], (3700, 6), *STEADY[7:]],
    ],
    'the clock steps back by 37 s': STEADY[:6] + [(t - 37, place) for t, place in [(101.4, 5), *STEADY[6:]]],
    'it steps back over its past': STEADY[:12]
    + [(t - 2.5, place) for t, place in [(102.9, 11), *STEADY[12:]]],
    'the bag loops': STEADY[:4] + STEADY,
    'never stamped': [(0, place) for _, place in STEADY],
}


@cache
def scan(place):
    return scan_from(ROUND_TRIP[place])


@pytest.fixture(scope='module')
def replayed(tmp_path_factory):
    @cache
    def replay(drive):
        folder = tmp_path_factory.mktemp('drive')
        with BagWriter(folder / 'input') as bag:
            for index, (stamp, place) in enumerate(DRIVES[drive]):
                cloud = messages.cloud(round(stamp * SECOND), 'lidar', scan(place))
                bag.write('points', 100 * SECOND + index * SECOND // 4, cloud)
        assert main(['replay', str(folder / 'input'), '-o', str(folder), '--voxel', str(VOXEL)]) == 0
        return folder

    return replay


@pytest.fixture(scope='module')
def chain(request):
    plan = plan_chain({'voxel': str(VOXEL)})
    plan.nodes[0].parameters.update(queue_size=2 * COUNT)
    plan.nodes[1].parameters.update(map_rate=20)
    if request.param == 'apart':
        for node in plan.nodes[1:]:
            node.remappings['odom'] = 'scan_registration/odometry'
    with (
        children_without('open3d'),
        private_ros(),
        ChainClient(plan, apart=request.param == 'apart') as chain,
    ):
        chain.transforms = chain.clients['loop_closure'].collect(TFMessage, '/tf')
        chain.wait_until_active()
        yield chain
        assert [each.stop() for each in chain.clients.values()] == [0, 0, 0]
        log = ''.join(each.log() for each in chain.clients.values())
        assert 'Traceback' not in log
        assert 'deprecated' not in log  # As rcl says of a node's own words that it takes for remappings.


def read_tum(path):
    rows = np.loadtxt(path)
    return rows[:, 0], np.array([matrix_of(row[1:]) for row in rows])


@pytest.mark.parametrize(
    ('chain', 'drive'),
    [*(('together', each) for each in DRIVES), *(('apart', each) for each in list(DRIVES)[:3])],
    indirect=['chain'],
    scope='module',
)
def test_the_live_path_loops_map_and_tf_are_those_of_replay(chain, drive, replayed):
    folder, scans, loops = replayed(drive), DRIVES[drive], chain.clients['loop_closure']
    assert all(each.call(Trigger, 'reset').success for each in chain.clients.values())
    received = int(chain.statuses()['scan_registration']['received_scans']) + len(scans)
    chain.play(folder / 'input', rate=2)
    chain.wait_for(lambda: answered(chain) == received, 'every scan was answered')
    status = chain.settle()['loop_closure']
    (stamps, path), (replayed_stamps, replayed_path) = loops.path(), read_tum(folder / 'trajectory.tum')

    stamped = drive != 'never stamped'  # Or else the time of arrival stands in.
    if stamped:
        np.testing.assert_allclose(stamps / SECOND, replayed_stamps)
    for pose, other, truth in zip(path, replayed_path, TRUTH, strict=True):
        assert_near(pose, other, *((0.001, 0.01) if stamped else ()))
        assert_near(pose, truth, 0.2, 0.5)
    assert int(status['accepted']) == np.count_nonzero(~rp.read_graph(folder / 'graph.g2o').odometry) > 3
    assert (status['rejected'], status['held'], status['repeated']) == ('0', '0', '0')

    stored = rp.read_cloud(folder / 'map.pcd')

    def is_drawn():
        """A map from before the last revision has as many points."""
        live, most = chain.map(), 0.01 if stamped else VOXEL
        alike = len(live) == pytest.approx(len(stored), rel=0.01)
        return alike and np.median(cKDTree(stored).query(live)[0]) < most

    chain.wait_for(is_drawn, 'its map was drawn', 20)

    reckoned = read_tum(folder / 'odometry.tum')[1][-1]

    def is_on_tf():
        links = [each.transforms[0] for each in chain.transforms[-1:]]
        poses = [
            pose_of(e.transform.translation, e.transform.rotation)
            for e in links
            if e.child_frame_id == 'odom'
        ]
        return poses and pose_error(poses[0] @ reckoned, path[-1])[0] < (1e-5 if stamped else 0.06)

    chain.transforms.clear()
    loops.wait_for(is_on_tf, 'map to odom led to the last pose', 20)


@pytest.mark.parametrize('chain', ['together'], indirect=True, scope='module')
def test_nodes_that_share_a_process_keep_their_own_parameters_and_lifecycles(chain, replayed):
    scans, places, loops = chain.clients.values()
    assert places.set('threads', 1).successful
    threads = [each.call(GetParameters, 'get_parameters', names=['threads']) for each in (scans, places)]
    assert [each.values[0].integer_value for each in threads] == [0, 1]

    assert go(places, 'DEACTIVATE')
    assert all(each.call(Trigger, 'reset').success for each in (scans, loops))
    chosen = places.status()['chosen_scans']
    chain.play(replayed('steady') / 'input', rate=4)
    chain.wait_for(lambda: loops.status()['poses'] == str(COUNT), 'the graph had every pose')
    assert (places.status()['chosen_scans'], loops.status()['loops']) == (chosen, '0')
    assert go(places, 'ACTIVATE')


def answered(chain):
    status = chain.statuses()['scan_registration']
    return int(status['poses']) + int(status['refused'])
