"""The sources of the loop for a family of environments, and what a request is turned into."""
