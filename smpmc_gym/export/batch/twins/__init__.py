"""Versions of the user's functions that keep rows together where a stand-in alone cannot."""
