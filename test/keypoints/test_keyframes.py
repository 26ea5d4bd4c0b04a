from types import SimpleNamespace

import numpy as np
import pytest
from camera_views import OPTICAL, body_at, image_fields, view_at
from match_messages import cloud, info
from town_drive import assert_near

from robust_perception.geometry.frame_tree import SECOND
from robust_perception.geometry.poses import inverse, make_pose
from robust_perception.keypoints.estimation import MatchPipeline
from robust_perception.keypoints.keyframes import ImagePipeline
from robust_perception.keypoints.settings import ImageSettings, MatchPipelineSettings
from robust_perception.simulation.matches import PINHOLE

pytest.importorskip('cv2')


def pipeline(camera=PINHOLE, **settings):
    made = ImagePipeline(
        ImageSettings(**settings), {each: f'/{each}' for each in ('image', 'depth', 'camera_info')}
    )
    made.camera_info = camera and info(camera)
    return made


def shown(images, step, with_depth=True, grey=None, depth=None):
    seen, stamp = view_at(step), (step + 1) * SECOND
    if with_depth:
        images.add_depth(SimpleNamespace(**image_fields(seen[1] if depth is None else depth, '32FC1', stamp)))
    return images.process(SimpleNamespace(**image_fields(seen[0] if grey is None else grey, 'mono8', stamp)))


def pose_from(report, model='absolute_pose'):
    matches = MatchPipeline(MatchPipelineSettings(model=model))
    matches.camera_infos['camera_info'] = info(PINHOLE)
    return matches.process(cloud(report.columns, report.frame)).pose


def test_a_blank_or_strange_view_gives_no_pose_and_the_keyframe_outlasts_it():
    images = pipeline()
    assert_near(pose_from(shown(images, 0)).pose, OPTICAL, 1e-3, 0.01)
    for report, status in (shown(images, 1, grey=0 * view_at(1)[0]), 'too_few'), (shown(images, 9), 'lost'):
        assert (report.status, pose_from(report)) == (status, None)
    assert_near(pose_from(shown(images, 1)).pose, body_at(1) @ OPTICAL, 0.02, 0.3)


def test_without_depth_it_gives_the_motion_since_the_keyframe():
    images = pipeline(None, keyframe_share=1)
    reports = [shown(images, step, with_depth=False) for step in range(3)]
    assert (reports[0].columns, reports[2].frame, reports[2].values['keyframe_stamp']) == (
        {},
        'optical',
        2 * SECOND,
    )
    motion = inverse(body_at(2) @ OPTICAL) @ body_at(1) @ OPTICAL
    motion[:3, 3] /= np.linalg.norm(motion[:3, 3])
    assert_near(pose_from(reports[2], 'essential').pose, motion, 0.15, 1.5)


def test_the_origin_is_the_first_pose_of_the_base():
    images, mount = pipeline(base_frame='base', features='orb'), make_pose(None, (0.3, 0, 1)) @ OPTICAL
    assert shown(images, 0).status == 'no_transform'
    images.frames.add('base', 'optical', 0, mount, static=True)
    assert_near(pose_from(shown(images, 0)).pose, mount, 1e-3, 0.01)
    assert_near(pose_from(shown(images, 1)).pose, mount @ inverse(OPTICAL) @ body_at(1) @ OPTICAL, 0.05, 0.7)


def test_what_is_missing_or_unusable_is_named():
    waiting, late = pipeline(None), pipeline()
    late.has_depth = True
    for report, status, phrase in [
        (shown(waiting, 0), 'no_camera_info', '/camera_info'),
        (shown(late, 0, with_depth=False), 'no_depth', '/depth'),
        (shown(pipeline(), 0, depth=np.ones((9, 9), 'f4')), 'bad_input', 'must be registered'),
        (shown(pipeline(), 0, depth=0 * view_at(0)[1]), 'too_few', '/depth'),
        (shown(pipeline(min_range=9), 0), 'too_few', '/depth'),
        (shown(pipeline(), 0, grey=np.zeros((1, 1), 'u1')), 'too_few', 'blank'),
    ]:
        assert (report.status, phrase in report.reason, report.columns) == (status, True, {})
