"""The QoS that the nodes share."""

from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy

LATCHED = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
STATIC_TF = QoSProfile(depth=100, durability=DurabilityPolicy.TRANSIENT_LOCAL)
EDGES = QoSProfile(depth=200_000, reliability=ReliabilityPolicy.RELIABLE)
LATCHED_EDGES = QoSProfile(depth=EDGES.depth, durability=DurabilityPolicy.TRANSIENT_LOCAL)
