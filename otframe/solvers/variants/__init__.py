"""Solvers of the further static problems."""

__all__: list[str] = []
