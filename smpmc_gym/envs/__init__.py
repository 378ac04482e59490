"""Families of environments, and the worlds that ship with the package."""
