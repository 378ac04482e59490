"""Explore the states of one variant into a finite graph."""
