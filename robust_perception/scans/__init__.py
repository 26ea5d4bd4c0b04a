"""From two clouds to a pose: downsample, level, describe, match, solve, refine, verify."""
