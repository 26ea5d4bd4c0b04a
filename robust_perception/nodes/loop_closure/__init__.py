"""The `loop_closure` node."""
