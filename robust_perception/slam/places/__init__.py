"""Place recognition: which scans to look up, and which loops they propose."""
