"""Run `reset` or `step` once for each way in which its draws can fall."""
