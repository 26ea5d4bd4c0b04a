"""`place_matching` and `loop_closure` in other processes, fed by the player over real DDS."""

import numpy as np
import pytest
from lifecycle_msgs.msg import Transition
from lifecycle_msgs.srv import ChangeState
from nav_msgs.msg import Path
from node_rigs import says
from rclpy.serialization import deserialize_message, serialize_message
from scipy.spatial import cKDTree
from std_srvs.srv import Trigger
from tf2_msgs.msg import TFMessage
from town_drive import VOXEL, assert_near, write_round_trip

import robust_perception as rp
from robust_perception.cli.main import main
from robust_perception.demo.clients.chain import ChainClient
from robust_perception.demo.clients.node import private_ros
from robust_perception.geometry.frame_tree import SECOND
from robust_perception.io.graphs.loop_records import matrix_of
from robust_perception.io.messages.fields import stamp_of
from robust_perception.nodes.bulk_messages import path_arrays, serialised_path, serialised_transforms
from robust_perception.nodes.launching.plan import plan_chain
from robust_perception.nodes.place_matching.team import poses_in


@pytest.fixture(scope='module')
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp('trip')
    write_round_trip(folder / 'input')
    assert main(['replay', str(folder / 'input'), '-o', str(folder), '--voxel', str(VOXEL)]) == 0
    return folder


@pytest.fixture(scope='module')
def chain(folder):
    """The tests go on from each other's state."""
    plan = plan_chain({'odom': 'odom', 'voxel': str(VOXEL)})
    plan.nodes[0].parameters.update(queue_size=100)
    plan.nodes[1].parameters.update(save_folder=str(folder / 'maps'), map_rate=20)
    with private_ros(), ChainClient(plan) as chain:
        chain.wait_until_active()
        early = chain.clients['place_matching'].call(Trigger, 'save_map')
        assert not early.success
        chain.play(folder / 'input', rate=4)
        chain.settle()
        yield chain
        assert [each.stop() for each in chain.clients.values()] == [0, 0, 0]


def test_the_live_path_and_map_are_those_of_replay(chain, folder):
    replayed = {round(row[0] * SECOND): matrix_of(row[1:]) for row in np.loadtxt(folder / 'trajectory.tum')}
    stamps, path = chain.clients['loop_closure'].path()
    assert len(path) >= len(replayed) - 1
    for stamp, pose in zip(stamps, path, strict=True):
        assert_near(pose, replayed[stamp], 0.01, 0.05)
    live, stored = chain.map(), rp.read_cloud(folder / 'map.pcd')
    assert len(live) == pytest.approx(len(stored), rel=0.05)
    assert np.median(cKDTree(stored).query(live)[0]) < 0.05  # A replay ends by refining it.


def test_the_map_is_thinned_live_and_saved_only_inside_its_folder(chain, folder):
    node, full = chain.clients['place_matching'], len(chain.map())
    assert node.set('map_voxel', 1).successful
    assert not node.set('save_file', '../map.pcd').successful
    assert node.set('save_file', 'coarse.ply').successful
    assert node.call(Trigger, 'save_map').success
    assert 0 < len(rp.read_cloud(folder / 'maps/coarse.ply')) < full / 2


def test_keyframes_outlast_a_pause_and_not_a_reset(chain):
    node = chain.clients['place_matching']
    for step in (Transition.TRANSITION_DEACTIVATE, Transition.TRANSITION_ACTIVATE):
        assert node.call(ChangeState, 'change_state', transition=Transition(id=step)).success
    assert node.call(Trigger, 'save_map').success
    assert node.call(Trigger, 'reset').success
    says(node, 'reset, and waiting')
    assert 'the map is empty' in node.call(Trigger, 'save_map').message


@pytest.mark.parametrize('frame', ['map', 'world', 'a/longer/näme'])
@pytest.mark.parametrize('count', [0, 1, 5])
def test_bulk_messages_are_what_rclpy_reads_and_writes(frame, count):
    stamps, poses = SECOND + 7 * np.arange(count), np.zeros((count, 7))
    poses[:, 0], poses[:, 6] = np.arange(count), 1
    quick = serialised_path(SECOND, frame, stamps, poses)
    path = deserialize_message(quick, Path)
    for each in path.poses:
        each.header.frame_id = ''  # As another publisher may leave it.
    for data in (quick, serialize_message(path)):
        found = path_arrays(data)
        assert (found[0], found[1].tolist(), found[2].tolist()) == (frame, stamps.tolist(), poses.tolist())

    keys = ['r/' + 'k' * index for index in range(count)]
    message = deserialize_message(serialised_transforms(frame, keys, stamps, poses), TFMessage)
    assert [stamp_of(each) for each in message.transforms] == stamps.tolist()
    assert {key: pose[0, 3] for key, pose in poses_in(message)[1].items()} == dict(
        zip(keys, range(count), strict=True)
    )
