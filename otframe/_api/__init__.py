"""The top-level names of each family."""
