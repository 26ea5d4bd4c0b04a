"""Matches, with their calibrations and starting models."""
