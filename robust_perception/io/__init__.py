"""Files and messages to arrays, and back. Nothing here needs ROS to import."""
