"""Rendered images and depth through both nodes' executables, over real DDS."""

import numpy as np
import pytest
from camera_views import body_at, image_fields, view_at
from match_messages import BODY_FROM_OPTICAL
from node_rigs import START, publisher_to, says
from sensor_msgs.msg import CameraInfo, Image
from tf2_msgs.msg import TFMessage
from town_drive import assert_near

from robust_perception.demo.clients.node import NodeClient, private_ros
from robust_perception.demo.clients.sensors import camera_info
from robust_perception.geometry.frame_tree import SECOND
from robust_perception.geometry.poses import make_pose
from robust_perception.io.messages.fields import pose_of, stamp_of
from robust_perception.nodes.launching.plan import plan_camera, ros_arguments
from robust_perception.nodes.qos import LATCHED
from robust_perception.nodes.ros_messages import ros
from robust_perception.simulation.matches import WIDE_LENS

pytest.importorskip('cv2')


def image(pixels, encoding, stamp):
    return Image(**image_fields(pixels, encoding, stamp) | {'header': ros.header(stamp, 'optical')})


def test_a_camera_with_depth_puts_the_robots_pose_on_tf():
    given = {'image': '/rgb', 'depth': '/registered', 'camera_info': '/info', 'base_frame': 'base'}
    solving, matching = ((each.name, ros_arguments(each)) for each in plan_camera(given).nodes)
    with private_ros(), NodeClient(*solving) as solver, NodeClient(*matching) as camera:
        transforms = camera.collect(TFMessage, '/tf')
        for each in (solver, camera):
            each.wait_until_active()
        colour, depth = (publisher_to(camera, Image, topic) for topic in ('/rgb', '/registered'))
        camera.wait_for(
            lambda: camera.node.count_publishers('/tf') and camera.node.count_subscribers('matches'),
            'they met',
        )
        mount = ros.transform(0, 'base', 'optical', make_pose(BODY_FROM_OPTICAL))
        camera.node.create_publisher(TFMessage, '/tf_static', LATCHED).publish(mount)

        def send(step, stamp):
            grey, metres = view_at(step, WIDE_LENS)
            colour.publish(image(np.dstack([grey] * 3), 'rgb8', stamp))
            depth.publish(image(np.rint(1000 * metres).astype(np.uint16), '16UC1', stamp + 5_000_000))

        def link_of(step, stamps):
            """Sent again until it is answered, since discovery has no end that a client could see."""
            for stamp in stamps:
                send(step, stamp)
                for _ in range(100):
                    camera.spin(0.02)
                    if found := [t for m in transforms for t in m.transforms if stamp_of(t) in stamps]:
                        return found[0]
            pytest.fail(f'no transform came: {camera.status()}, {solver.log()}')

        colour.publish(image(view_at(0, WIDE_LENS)[0], 'jpeg', START))
        says(camera, "/rgb is unusable: the encoding 'jpeg'")
        send(0, START + SECOND)
        says(camera, 'waiting for a CameraInfo on /info')
        camera.node.create_publisher(CameraInfo, '/info', LATCHED).publish(camera_info(WIDE_LENS, 'optical'))

        for step in range(8):  # By the end it has turned by 100 degrees, and sees nothing of the first image.
            first = START + 100 * (step + 1) * SECOND
            link = link_of(step, range(first, first + 30 * SECOND, SECOND))
            assert (link.header.frame_id, link.child_frame_id) == ('odom', 'base')
            assert_near(
                pose_of(link.transform.translation, link.transform.rotation), body_at(step), 0.04, 0.5
            )
        assert int(camera.status()['keyframe_stamp']) > START + 300 * SECOND
        assert 'Traceback' not in camera.log() + solver.log()
