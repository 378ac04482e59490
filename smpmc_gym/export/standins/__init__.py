"""Objects that take the place of draws, parameters and attributes, and see how they are used."""
