"""The solver of `Spectral`."""
