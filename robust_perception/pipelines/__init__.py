"""What each node does, without ROS."""
