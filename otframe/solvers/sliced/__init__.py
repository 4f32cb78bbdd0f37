"""Solvers of sliced problems."""

from otframe.solvers.sliced.ascent import SliceAscent
from otframe.solvers.sliced.slicing import Slicing

__all__ = ["SliceAscent", "Slicing"]
