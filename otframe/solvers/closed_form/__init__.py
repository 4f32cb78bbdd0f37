"""Solvers that need no iteration, or little: lines, circles, Gaussians."""

__all__: list[str] = []
