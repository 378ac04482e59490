"""Hold a model against real play in the user's own environment, which export has not touched."""
