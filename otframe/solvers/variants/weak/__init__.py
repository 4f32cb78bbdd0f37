"""The solver of `Weak`."""
