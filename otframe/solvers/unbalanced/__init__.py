"""Solvers with relaxed marginals or other regularisers."""

__all__: list[str] = []
