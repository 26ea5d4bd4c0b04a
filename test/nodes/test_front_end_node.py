"""The loop node and other front ends over real DDS. Set-up builds their messages beside the ROS 2 wheels."""

import numpy as np
import pytest
from front_end_drives import Drive, map_graph, pose_graph, typestore
from loop_drives import DIAGONAL, TRUE_LOOPS, planar, stamp
from missing_libraries import children_without
from node_rigs import publisher_to, says
from rclpy.serialization import deserialize_message
from std_srvs.srv import Trigger
from tf2_msgs.msg import TFMessage

from robust_perception.demo.clients.loop import LoopClient
from robust_perception.demo.clients.node import private_ros
from robust_perception.io.messages.fields import pose_of, stamp_of
from robust_perception.io.messages.front_ends import DEFINITIONS
from robust_perception.nodes.qos import EDGES, LATCHED

KIMERA, RTABMAP = pytest.importorskip('pose_graph_tools_msgs.msg'), pytest.importorskip('rtabmap_msgs.msg')
DRIVE = Drive(origin=planar(30, -4, 2.0))


@pytest.fixture(autouse=True)
def ros_context():
    with private_ros():
        yield


def real(message, kind):
    return deserialize_message(bytes(typestore().serialize_cdr(message, message.__msgtype__)), kind)


def judged(client, graphs, key):
    def done():
        status = client.status()
        return (status.get('received_graphs'), status.get('settled')) == (str(graphs), 'True')

    client.wait_for(lambda: done() and len(client.verdicts) >= 6, 'it settled')
    heard = sorted(client.verdicts, key=lambda each: each.sent)
    verdicts = {(e.message.header.frame_id, e.message.child_frame_id): e.accepted for e in heard}
    client.verdicts.clear()
    return verdicts == {(key(a), key(b)): (a, b) != DIAGONAL for a, b in [*TRUE_LOOPS, DIAGONAL]}


def test_the_definitions_list_the_real_fields():
    for name, text in DEFINITIONS.items():
        kind = getattr(RTABMAP if name.startswith('rtabmap') else KIMERA, name.split('/')[-1])
        assert [line.split()[1] for line in text.splitlines()] == list(kind.get_fields_and_field_types())


def test_both_graphs_are_judged_and_no_other_topic_is_missed():
    with LoopClient() as client:
        transforms = client.collect(TFMessage, '/tf')
        latching = client.node.create_publisher(RTABMAP.MapGraph, 'map_graph', LATCHED)
        latching.publish(real(map_graph(DRIVE.links(45), poses=DRIVE.reckoned), RTABMAP.MapGraph))
        client.wait_for(lambda: client.status().get('poses') == '45', 'the latched graph was heard', 300)
        client.wait_until_active()
        client.call(Trigger, 'reset')
        client.verdicts.clear()
        latching.publish(real(map_graph(DRIVE.links(), poses=DRIVE.reckoned), RTABMAP.MapGraph))
        assert judged(client, 2, lambda place: str(place + 1))

        seen = len(client.diagnostics)
        client.wait_for(lambda: len(client.diagnostics) > seen + 4, 'silence would have been reported')
        assert client.status()['message'] == '50 poses; 5 loops accepted, 1 rejected, 0 held'
        link, pose = transforms[-1].transforms[0].transform, client.poses[-1].pose.pose
        corrected = pose_of(link.translation, link.rotation) @ DRIVE.reckoned[-1]
        np.testing.assert_allclose(corrected, pose_of(pose.position, pose.orientation), atol=1e-9)
        client.node.destroy_publisher(latching)
        says(client, 'no data on /map_graph; its publisher has gone')

        client.call(Trigger, 'reset')
        publisher = publisher_to(client, KIMERA.PoseGraph, 'pose_graph', EDGES)
        for place in range(1, 50):
            links = [each for each in DRIVE.links() if each.second == place]
            publisher.publish(real(pose_graph(links, offset=2**64 - 50), KIMERA.PoseGraph))
        assert judged(client, 51, lambda place: f'0:{2**64 - 50 + place}')
        assert stamp_of(client.poses[-1]) == stamp(49)
        assert client.stop() == 0
        assert 'Traceback' not in client.log()


def test_a_node_without_the_package_names_it_once_someone_publishes():
    with children_without('rtabmap_msgs'), LoopClient() as client:
        client.wait_until_active()
        assert 'rtabmap' not in client.status()['message'] + client.log()
        client.node.create_publisher(RTABMAP.MapGraph, 'map_graph', LATCHED)
        says(client, 'cannot read /map_graph: install and source the package rtabmap_msgs')
