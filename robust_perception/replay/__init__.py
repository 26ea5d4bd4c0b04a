"""The nodes' pipelines on a bag, without ROS."""
