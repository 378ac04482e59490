"""Share the time, and the workers, among the search strategies."""
