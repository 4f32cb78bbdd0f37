"""Solvers of barycenters."""

__all__: list[str] = []
