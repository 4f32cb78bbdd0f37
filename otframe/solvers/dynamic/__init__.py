"""Solvers of dynamic transport."""

__all__: list[str] = []
