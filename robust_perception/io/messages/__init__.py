"""The messages of rclpy or of rosbags, to and from arrays."""
