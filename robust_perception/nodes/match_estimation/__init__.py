"""The `match_estimation` node."""
