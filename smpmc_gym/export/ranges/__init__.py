"""Export one graph for all values of arguments that only enter probabilities."""
