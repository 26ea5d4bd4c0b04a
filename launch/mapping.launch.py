"""Scan registration or the robot's own odometry, place matching and loop closure."""

from robust_perception.nodes.launching.chain import mapping_launch


def generate_launch_description():
    return mapping_launch()
