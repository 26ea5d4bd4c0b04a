"""The ROS 2 nodes: parameters, QoS, lifecycle and threads, and no mathematics."""
