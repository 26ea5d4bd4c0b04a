"""The graphs of other front ends, such as Kimera and RTAB-Map."""
