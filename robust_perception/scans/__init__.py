"""From two clouds to a pose: thin, level, describe, match, solve, refine, verify."""
