"""The match_estimation node, and RViz if asked for."""

from robust_perception.nodes.launching import node_launch

TOPICS = ('matches', 'camera_info', 'source_camera_info')
SHORTCUTS = {
    'model': str,
    'method': str,
    'noise_bound': float,
    'rectified': bool,
    'two_cameras': bool,
    'source_frame': str,
    'base_frame': str,
    'invert': bool,
}


def generate_launch_description():
    return node_launch(
        'match_estimation',
        TOPICS,
        SHORTCUTS,
        lambda value: ['-f', value('fixed_frame')],
        [('fixed_frame', 'map', "RViz's fixed frame: that of the matches, or one that TF links to it")],
    )
