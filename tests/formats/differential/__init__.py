"""Generated sketches, held against Storm on each member of the family."""
