"""Exact transport between atoms."""
