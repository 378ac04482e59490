"""Complete searches beside Z3's: branch and bound, and the paper's arithmetic baseline."""
