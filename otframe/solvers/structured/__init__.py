"""Solvers that use a grid, a graph or the locality of a large cloud."""

__all__: list[str] = []
