"""Which edges of a pose graph to believe."""
