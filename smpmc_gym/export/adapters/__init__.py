"""Adapters say for one class of environment what export would be slow to find."""
