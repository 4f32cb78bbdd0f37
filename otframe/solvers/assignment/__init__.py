"""Solvers for as many atoms on both sides, with equal weights."""

from otframe.solvers.assignment.auction import Auction
from otframe.solvers.assignment.hungarian import Hungarian
from otframe.solvers.assignment.local_indicators import LocalIndicators

__all__ = ["Auction", "Hungarian", "LocalIndicators"]
