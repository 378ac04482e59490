"""Give a parsed PRISM program its meaning: the steps that each state offers."""
