"""Solvers for equal numbers of equal atoms."""

__all__: list[str] = []
