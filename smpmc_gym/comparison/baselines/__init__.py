"""Agents to compare a policy with. All train across the family, on the same features."""
