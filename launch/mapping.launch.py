"""Scan registration or the robot's own odometry, place matching and loop closure."""

from robust_perception.nodes.chain_launching import mapping_launch


def generate_launch_description():
    return mapping_launch()
