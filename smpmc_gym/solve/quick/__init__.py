"""How soon a policy succeeds: time it, keep a tree from dawdling, and break ties by it."""
