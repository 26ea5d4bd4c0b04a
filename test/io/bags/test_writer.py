import os

import numpy as np
import pytest
import yaml
from rosbags.highlevel import AnyReader
from scipy.spatial.transform import Rotation

from robust_perception.errors import InputError
from robust_perception.geometry.poses import make_pose
from robust_perception.io.bags.reader import Bag
from robust_perception.io.bags.schemas import messages
from robust_perception.io.bags.writer import BagWriter
from robust_perception.io.messages.fields import pose_of, stamp_of
from robust_perception.io.messages.point_cloud2 import decode_points

POSE = make_pose(Rotation.from_rotvec([0.3, -2.0, 1.0]).as_matrix(), np.array([1.0, 2.0, 3.0]))
COVARIANCE = np.arange(36).reshape(6, 6)
POINTS = np.array([[1, 4], [2, np.nan], [3, 6]]).T
STAMP = 1_700_000_000_123_456_789
MESSAGES = {
    '/odom': messages.odometry(STAMP, 'odom', 'base', POSE, COVARIANCE, (np.arange(6), COVARIANCE.T)),
    '/pose': messages.stamped_pose(STAMP, 'map', POSE, COVARIANCE),
    '/path': messages.path(STAMP, 'map', np.array([5, STAMP]), np.array([np.eye(4), POSE])),
    '/map': messages.cloud(STAMP, 'map', POINTS),
    '/empty': messages.cloud(STAMP, 'map', np.empty((0, 3))),
    '/tf': messages.transform(STAMP, 'map', 'odom', POSE),
}


def write(folder, topics=MESSAGES):
    with BagWriter(folder) as writer:
        for n, topic in enumerate(topics):
            writer.write(topic, STAMP - n, MESSAGES[topic], latched=topic == '/map')
    return folder


def check(found):
    for pose in (found['/odom'].pose.pose, found['/pose'].pose.pose, found['/path'].poses[1].pose):
        assert np.allclose(pose_of(pose.position, pose.orientation), POSE)
    (link,) = found['/tf'].transforms
    assert np.allclose(pose_of(link.transform.translation, link.transform.rotation), POSE)
    assert (stamp_of(link), link.header.frame_id, link.child_frame_id) == (STAMP, 'map', 'odom')
    assert [stamp_of(each) for each in found['/path'].poses] == [5, STAMP]
    assert found['/pose'].pose.covariance[1] == 1
    assert (found['/odom'].twist.twist.angular.x, found['/odom'].twist.covariance[1]) == (3, 6)
    assert np.array_equal(decode_points(found['/map']), POINTS, equal_nan=True)
    assert not found['/map'].is_dense
    assert decode_points(found['/empty']).shape == (0, 3)


def test_messages_hold_their_arrays_as_built_and_when_read_back(tmp_path):
    check(MESSAGES)
    with Bag(write(tmp_path / 'new' / 'a b?#%41')) as bag:
        found = {each.topic.name: bag.decode(each) for each in bag.messages(bag.topics)}
        assert [name for name, topic in bag.topics.items() if topic.latched] == ['/map']
    assert list(found) == list(reversed(MESSAGES))
    assert os.listdir(tmp_path / 'new') == ['a b?#%41']
    check(found)


def test_the_bag_has_the_form_that_humble_and_later_releases_share(tmp_path):
    folder = write(tmp_path / 'out')
    with AnyReader([folder]) as reader:
        check({each.topic: reader.deserialize(data, each.msgtype) for each, _, data in reader.messages()})
    metadata = yaml.safe_load((folder / 'metadata.yaml').read_text())['rosbag2_bagfile_information']
    assert (metadata['version'], metadata['storage_identifier']) == (8, 'sqlite3')
    profiles = [
        each['topic_metadata']['offered_qos_profiles'] for each in metadata['topics_with_message_count']
    ]
    assert [yaml.safe_load(text)[0]['durability'] for text in profiles] == [2, 2, 2, 1, 2, 2]


def test_an_older_bag_is_replaced_only_by_a_finished_one(tmp_path):
    folder = write(tmp_path / 'out', ['/tf'])
    for time, topic, cause in [(-1, '/odom', 'the time -1'), (1, '/pose', 'Odometry, not a geometry_msgs')]:
        with BagWriter(tmp_path / 'other') as writer:
            writer.write('/odom', 1, MESSAGES['/odom'])
            with pytest.raises(InputError, match=cause):
                writer.write('/odom', time, MESSAGES[topic])
    with pytest.raises(KeyError):
        write(folder, ['/odom', '/absent'])
    assert list(Bag(folder).topics) == ['/tf']
    assert Bag(write(folder, [])).topics == {}
    assert sorted(os.listdir(tmp_path)) == ['other', 'out']


@pytest.mark.parametrize('name', ['notes.txt', 'metadata.yaml', 'recording.mcap'])
def test_a_folder_that_is_no_bag_is_not_replaced(name, tmp_path):
    (tmp_path / name).write_text('mine')
    with pytest.raises(InputError, match='so it is not replaced'):
        write(tmp_path)
    with pytest.raises(InputError, match='it is a file'):
        write(tmp_path / name)
    assert [each.read_text() for each in tmp_path.iterdir()] == ['mine']
