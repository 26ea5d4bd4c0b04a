"""Puts the limits of Fast DDS 2.14.6 and 3.2.5 in force, whichever release is installed.

Those cut the depth of a writer to max_samples_per_instance, and that of a reader to max_samples. Earlier
ones apply the two only to the history keep_all, and no profile makes them do otherwise.
Run as a script, this starts the named node under the limits.
"""

import sys
from copy import copy

from rclpy.node import Node
from rclpy.qos import QoSProfile

WRITER_DEPTH, READER_DEPTH = 400, 5000


def limit_depths(set_attribute=setattr):
    def cut(qos, most):
        qos = QoSProfile(depth=qos) if isinstance(qos, int) else copy(qos)
        qos.depth = min(qos.depth, most)
        return qos

    publisher, subscription = Node.create_publisher, Node.create_subscription

    def create_publisher(node, kind, topic, qos_profile, **options):
        return publisher(node, kind, topic, cut(qos_profile, WRITER_DEPTH), **options)

    def create_subscription(node, kind, topic, callback, qos_profile, **options):
        return subscription(node, kind, topic, callback, cut(qos_profile, READER_DEPTH), **options)

    set_attribute(Node, 'create_publisher', create_publisher)
    set_attribute(Node, 'create_subscription', create_subscription)


def under_limits(name):
    return [sys.executable, __file__, name]


if __name__ == '__main__':
    from robust_perception.nodes import executables

    limit_depths()
    sys.exit(getattr(executables, sys.argv.pop(1))())
