"""Outlier-robust registration for robots whose measurements are mostly wrong."""
