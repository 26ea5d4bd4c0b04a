"""The `place_matching` node."""
