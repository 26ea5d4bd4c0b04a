"""The `scan_registration` node."""
