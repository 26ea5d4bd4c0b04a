"""Hunts for wrong answers that are called ok, in trials drawn afresh from a seed."""
