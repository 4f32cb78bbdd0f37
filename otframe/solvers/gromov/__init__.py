"""Solvers of Gromov-Wasserstein problems."""

__all__: list[str] = []
