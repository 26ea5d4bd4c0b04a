"""Robust estimators, generic over the Problem protocol."""
