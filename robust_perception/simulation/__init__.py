"""Generated scenes and a LiDAR to scan them, for the demo, tests and benchmarks."""
