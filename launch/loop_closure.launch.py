"""The loop_closure node, and RViz if asked for."""

from robust_perception.nodes.launching import node_launch

TOPICS = ('odom', 'odometry_edges', 'loop_candidates', 'pose_graph', 'map_graph')
SHORTCUTS = {
    'method': str,
    'noise_bound': float,
    'map_frame': str,
    'odom_frame': str,
    'publish_tf': bool,
    'state_file': str,
    'graph_folder': str,
}


def generate_launch_description():
    return node_launch('loop_closure', TOPICS, SHORTCUTS, lambda value: ['-f', value('map_frame') or 'map'])
