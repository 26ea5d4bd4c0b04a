"""The pose in a saved map: a filter over odometry, and retrieval for when it has none."""
