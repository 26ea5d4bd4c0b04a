"""A camera's pose from its images: the image_matching node, and the match_estimation node behind it."""

from robust_perception.nodes.launching.actions import described, planned_actions
from robust_perception.nodes.launching.plan import CAMERA_NODES, CAMERA_SHORTCUTS, plan_camera

ARGUMENTS = [
    ('image', 'image', 'The topic of the images'),
    ('camera_info', 'camera_info', 'The topic of their calibration'),
    ('depth', '', 'The topic of the depth, registered to the images. With it, the pose is metric and on TF'),
    ('model', '', 'If given, overrides absolute_pose with depth, and essential without'),
    *((each, '', f'If given, overrides the parameter `{each}`') for each in CAMERA_SHORTCUTS),
]


def generate_launch_description():
    def actions(given):
        return planned_actions(plan_camera(given.arguments, given.parameters), given)

    return described(CAMERA_NODES, 'camera', 'match_estimation', ARGUMENTS, actions)
