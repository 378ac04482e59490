"""Grow and shrink trees one subtree at a time, in kernels that only longer searches compile."""
