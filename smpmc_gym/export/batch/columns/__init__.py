"""Stand-ins that hold a value for each row of a run, and all that can be done with them."""
