"""Searches for a consensus: pairwise consistency, branch and bound, tree search and IBCO."""
