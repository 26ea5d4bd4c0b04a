"""The scan_registration node, and RViz if asked for."""

from robust_perception.nodes.launching import node_launch

TOPICS = ('points', 'imu', 'map', 'initialpose')
SHORTCUTS = {
    'reference': str,
    'map_file': str,
    'base_frame': str,
    'method': str,
    'voxel': float,
    'noise_bound': float,
}


def generate_launch_description():
    return node_launch(
        'scan_registration',
        TOPICS,
        SHORTCUTS,
        lambda value: ['-f', 'map'] if value('reference') == 'map' else [],
    )
