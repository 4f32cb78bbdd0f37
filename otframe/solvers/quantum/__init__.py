"""Solvers of quantum transport."""

__all__: list[str] = []
