"""Put a synthesized tree beside baselines and users' own agents."""
