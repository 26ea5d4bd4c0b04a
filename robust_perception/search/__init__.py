"""Searches over matched points: pairwise consistency and levelled branch and bound."""
