"""Plays a bag in simulated time, through the nodes that map or localise."""

from robust_perception.nodes.launching.chain import bag_launch


def generate_launch_description():
    return bag_launch()
