"""The QoS that the nodes share, and why a topic of graph edges may be silent."""

from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy

LATCHED = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
STATIC_TF = QoSProfile(depth=100, durability=DurabilityPolicy.TRANSIENT_LOCAL)
EDGES = QoSProfile(depth=200_000, reliability=ReliabilityPolicy.RELIABLE)
LATCHED_EDGES = QoSProfile(depth=EDGES.depth, durability=DurabilityPolicy.TRANSIENT_LOCAL)


def unheard(node: Node, topic: str, type_name: str = 'nav_msgs/msg/Odometry') -> str | None:
    """If no edge can come, the topic and the cause. Silence alone is normal between loops."""
    name = node.resolve_topic_name(topic)
    publishers = node.get_publishers_info_by_topic(name)
    if not publishers:
        cause = 'nothing publishes it: check the remapping and ROS_DOMAIN_ID'
    elif any(each.topic_type != type_name for each in publishers):
        cause = f'a publisher does not send {type_name.rpartition("/")[2]}'
    elif any(each.qos_profile.reliability == ReliabilityPolicy.BEST_EFFORT for each in publishers):
        cause = 'a publisher has the incompatible QoS best effort, and edges must be reliable'
    else:
        return None
    return f'no data on {name}; {cause}'
