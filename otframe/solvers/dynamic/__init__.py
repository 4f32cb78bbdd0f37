"""Solvers of dynamic problems."""

from otframe.solvers.dynamic.douglas_rachford import DouglasRachford

__all__ = ["DouglasRachford"]
