"""Solvers of sliced problems."""

__all__: list[str] = []
