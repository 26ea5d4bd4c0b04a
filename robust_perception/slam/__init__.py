"""Mapping and localisation, without ROS. `system.py` wires the folders here."""
