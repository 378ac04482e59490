"""The route that needs only `reset` and `step`: trees found by episodes, and statistical bounds."""
