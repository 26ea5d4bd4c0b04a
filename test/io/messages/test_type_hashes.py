"""The messages in scripts/messages, and those that bags are read with, are the real packages'."""

from pathlib import Path

import pytest
from front_end_drives import typestore
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

from robust_perception.io.messages.front_ends import MAP_GRAPH, POSE_GRAPH

FOLDER = Path(__file__).parents[3] / 'scripts/messages'
# Of the definitions in each package's own repository. A hash covers the nested types too.
HASHES = {
    POSE_GRAPH: '1010611eb14adb91140b5debb288865bf9881ad35835622b2e3a0fc5c905fb32',
    MAP_GRAPH: '25c8097ccc472a2134e59113106a13302b0025829ef39e2066e2075fa84228c4',
    'livox_ros_driver2/msg/CustomMsg': '2eb17e5e35bf5a2d6cd079f3c57f33abf95e5bf7d71b42cddc05daace73d815a',
    'tf2_msgs/msg/TFMessage': 'e369d0f05a23ae52508854b66f6aa0437f3449d652e8cbf22d5abe85d020f087',
}


@pytest.mark.parametrize('name', HASHES)
def test_a_message_that_set_up_builds_has_the_real_hash(name):
    store, package = get_typestore(Stores.ROS2_HUMBLE), name.partition('/')[0]
    for path in (FOLDER / package).glob('msg/*.msg'):
        store.register(get_types_from_msg(path.read_text(), f'{package}/msg/{path.stem}'))
    assert store.hash_rihs01(name) == f'RIHS01_{HASHES[name]}'


@pytest.mark.parametrize('name', [POSE_GRAPH, MAP_GRAPH])
def test_a_definition_for_bags_has_it_too(name):
    assert typestore().hash_rihs01(name) == f'RIHS01_{HASHES[name]}'
