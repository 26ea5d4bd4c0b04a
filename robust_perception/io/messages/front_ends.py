"""The graph messages of other front ends: Kimera's and Hydra's PoseGraph, and RTAB-Map's MapGraph."""

POSE_GRAPH, MAP_GRAPH = 'pose_graph_tools_msgs/msg/PoseGraph', 'rtabmap_msgs/msg/MapGraph'
_FIELDS = {
    POSE_GRAPH: (
        'std_msgs/Header header',
        'pose_graph_tools_msgs/PoseGraphNode[] nodes',
        'pose_graph_tools_msgs/PoseGraphEdge[] edges',
    ),
    'pose_graph_tools_msgs/msg/PoseGraphNode': (
        'std_msgs/Header header',
        'int32 robot_id',
        'uint64 key',
        'geometry_msgs/Pose pose',
    ),
    'pose_graph_tools_msgs/msg/PoseGraphEdge': (
        'std_msgs/Header header',
        'uint64 key_from',
        'uint64 key_to',
        'int32 robot_from',
        'int32 robot_to',
        'int32 type',
        'geometry_msgs/Pose pose',
        'float64[36] covariance',
    ),
    MAP_GRAPH: (
        'std_msgs/Header header',
        'geometry_msgs/Transform map_to_odom',
        'int32[] poses_id',
        'geometry_msgs/Pose[] poses',
        'rtabmap_msgs/Link[] links',
    ),
    'rtabmap_msgs/msg/Link': (
        'int32 from_id',
        'int32 to_id',
        'int32 type',
        'geometry_msgs/Transform transform',
        'float64[36] information',
    ),
}
DEFINITIONS: dict[str, str] = {name: '\n'.join(fields) + '\n' for name, fields in _FIELDS.items()}
"""Each type's fields as in a .msg file, for bags that embed no definitions."""
