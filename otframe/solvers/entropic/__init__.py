"""Solvers for ε > 0."""
