"""Distances in one call, with the root taken."""
