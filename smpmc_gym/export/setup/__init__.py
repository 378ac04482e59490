"""Make a variant's environment ready for export, and read its spaces and names."""
