"""Measure agents: by rollouts, by exact values, and beside baselines."""
