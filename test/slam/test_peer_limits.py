"""What a DDS peer can make grow, with the limits lowered."""

import numpy as np
import pytest
from loop_drives import Square, feed, message, planar, stamp, told

from robust_perception import limits
from robust_perception.geometry.frame_tree import SECOND, FrameTree, MissingTransform
from robust_perception.io.bags.schemas import messages
from robust_perception.io.messages.transforms import add_transforms
from robust_perception.slam.backend.backend import Backend
from robust_perception.slam.backend.settings import BackendSettings


def loops():
    return Backend(BackendSettings())


def send(frames, child, time=SECOND, static=False):
    return add_transforms(frames, messages.transform(time, 'world', child, planar(1.0)), static)


def test_moving_frames_give_way_to_new_ones_and_static_ones_stay(monkeypatch):
    monkeypatch.setitem(limits._LIMITS, 'frames', 4)
    frames = FrameTree()
    send(frames, 'lidar', static=True)
    for number in range(20):
        assert send(frames, 'base') + send(frames, f'tag{number}') == []
    known = [name for name in ('lidar', 'base', 'tag17', 'tag18', 'tag19') if frames.parent(name)]
    assert known == ['lidar', 'base', 'tag18', 'tag19']
    complaints = [each for number in range(4) for each in send(frames, f'fixed{number}', static=True)]
    assert complaints == [
        "ignoring the transform 'world' to 'fixed3': with it TF has 5 frames, and the limit is 4"
    ]
    assert 'limit is 4,096' in send(frames, 'x' * 5000)[0]


def test_a_frame_keeps_only_its_newest_transforms_however_close_their_stamps(monkeypatch):
    monkeypatch.setitem(limits._LIMITS, 'transforms', 10)
    frames = FrameTree()
    for tick in range(30):
        send(frames, 'base', SECOND + tick)
    np.testing.assert_allclose(frames.lookup('world', 'base', SECOND + 20), planar(1.0))
    with pytest.raises(MissingTransform):
        frames.lookup('world', 'base', SECOND + 19)


@pytest.mark.parametrize('kind', ['poses', 'edges'])
@pytest.mark.parametrize('source', ['odom', 'edges'])
def test_a_full_graph_stays_as_it_is_and_says_so(monkeypatch, kind, source):
    monkeypatch.setitem(limits._LIMITS, kind, 20)
    report = feed(loops(), getattr(Square(key=stamp), source)()).settle()
    assert 17 <= report.values['poses'] <= 21
    assert f'{kind}, and the limit is 20' in report.warnings['invalid']
    np.testing.assert_allclose(report.pose.pose, Square().reckoned[report.values['poses'] - 1], atol=1e-6)


def test_a_key_past_the_limit_is_skipped():
    report = feed(loops(), [('loop_candidates', message(SECOND, 'a', 'b' * 5000, np.eye(4)))]).report()
    assert (report.values['held'], report.values['invalid']) == (0, 1)
    assert len(report.warnings['invalid']) < 200


def test_an_odometry_edge_with_a_stray_stamp_does_not_freeze_the_pose():
    square = Square()
    edges = square.edges()
    edges[20][1].header.stamp.sec = 99_999
    report = feed(loops(), edges + square.loops()).settle()
    assert (report.pose.stamp, told(report)) == (stamp(49), square.verdicts())
