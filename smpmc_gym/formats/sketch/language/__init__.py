"""Parse the PRISM language with PAYNT's holes, and its properties, into syntax trees."""
