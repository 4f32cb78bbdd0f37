"""Solvers of barycenters."""

from otframe.solvers.barycenter.exact import BarycenterLP
from otframe.solvers.barycenter.free import FreeSupport
from otframe.solvers.barycenter.gaussian import BuresFixedPoint
from otframe.solvers.barycenter.sinkhorn import BarycenterSinkhorn
from otframe.solvers.barycenter.true import BarycentricCoupling, QuantileAverage

__all__ = [
    "BarycenterLP",
    "BarycenterSinkhorn",
    "BarycentricCoupling",
    "BuresFixedPoint",
    "FreeSupport",
    "QuantileAverage",
]
