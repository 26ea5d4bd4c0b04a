"""Pose graphs: least squares, and which loop closures to believe."""
