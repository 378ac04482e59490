"""Write a family as a PRISM program."""
