"""What the `match_estimation` node does, without ROS."""
