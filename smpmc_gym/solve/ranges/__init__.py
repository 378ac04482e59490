"""Prove a value for every point of some ranges of probabilities."""
