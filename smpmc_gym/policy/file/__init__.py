"""Save policies as JSON, and open every format version that was released."""
