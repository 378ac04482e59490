"""Run `step` once for many states, on stand-ins that hold a value for each of them."""
