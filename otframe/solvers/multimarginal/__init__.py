"""Solvers for more than two marginals."""

__all__: list[str] = []
