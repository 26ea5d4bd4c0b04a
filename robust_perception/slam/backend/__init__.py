"""The growing pose graph: which loops it accepts, and the poses that follow."""
