"""The nodes' SLAM system on a bag, without ROS."""
