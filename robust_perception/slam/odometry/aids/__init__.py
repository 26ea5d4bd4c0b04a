"""Wheels and an IMU, which predict the motion between scans and during them."""
