"""Transport from a continuous source to atoms, whose answer divides space into cells."""

from otframe.problems.semidiscrete.balanced import SemiDiscrete

__all__ = ["SemiDiscrete"]
