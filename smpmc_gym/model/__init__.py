"""Plain data that every layer shares: the colored MDP, objectives and constraints."""
