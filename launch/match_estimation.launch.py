"""The match_estimation node, and RViz if asked for."""

from robust_perception.nodes.launching.actions import node_launch

TOPICS = ('matches', 'camera_info', 'source_camera_info')
SHORTCUTS = (
    'model',
    'method',
    'noise_bound',
    'all_models',
    'rectified',
    'two_cameras',
    'source_frame',
    'base_frame',
    'gravity_frame',
    'invert',
)


def generate_launch_description():
    return node_launch(
        'match_estimation',
        TOPICS,
        SHORTCUTS,
        [('fixed_frame', 'map', "RViz's fixed frame: that of the matches, or one that TF links to it")],
    )
