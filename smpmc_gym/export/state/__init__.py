"""Find out what an environment's state is, and save and restore it."""
