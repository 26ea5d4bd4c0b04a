"""The nodes' parameters, which `replay` takes too. Importing them needs no ROS."""
