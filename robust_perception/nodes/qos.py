"""The QoS that the nodes share."""

from rclpy.qos import DurabilityPolicy, HistoryPolicy, QoSProfile

# Whatever the depth, Fast DDS from 2.14.6 and 3.2.5 keeps the last 400 messages of a writer, and 5,000 of
# a reader. With the history keep_all both hold 5,000, and then refuse more, so that nothing is overwritten.
DEEPEST_WRITER, KEPT_BY_DDS = 400, 5000

LATCHED = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
STATIC_TF = QoSProfile(depth=100, durability=DurabilityPolicy.TRANSIENT_LOCAL)
EDGES = QoSProfile(history=HistoryPolicy.KEEP_ALL)
LATCHED_EDGES = QoSProfile(history=HistoryPolicy.KEEP_ALL, durability=DurabilityPolicy.TRANSIENT_LOCAL)
