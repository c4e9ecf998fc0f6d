"""A run, and the NLPs that it has loaded into a backend."""
