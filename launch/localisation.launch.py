"""The scan_registration node, localising in a saved map."""

from robust_perception.nodes.launching import node_launch

TOPICS = ('points', 'imu', 'initialpose')
SHORTCUTS = {'map_file': str, 'map_frame': str, 'base_frame': str, 'voxel': float}


def generate_launch_description():
    return node_launch(
        'scan_registration',
        TOPICS,
        SHORTCUTS,
        lambda value: ['-f', value('map_frame') or 'map'],
        [
            ('map_file', None, 'The cloud to localise in, such as the map.pcd of a replay'),
            ('odometry', 'true', 'Whether TF has odom to base. If false, TF goes from the map to the base'),
        ],
        lambda value: (
            {'reference': 'map'} | ({'odom_frame': ''} if value('odometry').lower() == 'false' else {})
        ),
    )
