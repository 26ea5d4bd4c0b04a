"""The `image_matching` node."""
