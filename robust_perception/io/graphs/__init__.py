"""Pose-graph files, and the loop journal."""
