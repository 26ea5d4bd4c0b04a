"""The keyframes, and the cloud that they make under the corrected path."""
