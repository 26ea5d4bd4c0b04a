"""Poses and the frame tree."""
