"""Couplings, as linear operators."""

from otframe.plans.base import Plan
from otframe.plans.dense import DensePlan
from otframe.plans.gibbs import GibbsPlan
from otframe.plans.sparse import SparsePlan

__all__ = [
    "DensePlan",
    "GibbsPlan",
    "Plan",
    "SparsePlan",
]
