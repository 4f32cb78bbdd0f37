"""The algorithms. Pass an instance to `solve` to choose one and set its options."""

from otframe.solvers.assignment import Auction, Hungarian, LocalIndicators
from otframe.solvers.barycenter import (
    BarycenterLP,
    BarycenterSinkhorn,
    BarycentricCoupling,
    BuresFixedPoint,
    FreeSupport,
    QuantileAverage,
)
from otframe.solvers.closed_form import Bures, CircleCut, Componentwise, SortAndSweep
from otframe.solvers.dynamic import DouglasRachford
from otframe.solvers.entropic import Sinkhorn, SymmetricSinkhorn
from otframe.solvers.exact.network_simplex import NetworkSimplex
from otframe.solvers.gromov import GromovBlockDescent, GromovConditionalGradient, GromovSinkhorn
from otframe.solvers.multimarginal import MultiMarginalLP, MultiMarginalSinkhorn, TreeGluing
from otframe.solvers.quantum import Gurvits, QuantumBregman, QuantumInteriorPoint, QuantumNewton
from otframe.solvers.sliced import SliceAscent, Slicing
from otframe.solvers.structured import EdgeFlow, MultiscaleSinkhorn
from otframe.solvers.unbalanced import (
    PartialSimplex,
    RegularisedSinkhorn,
    ThresholdSearch,
    UnbalancedSimplex,
    UnbalancedSinkhorn,
)
from otframe.solvers.variants import (
    InverseCuts,
    InverseNewton,
    LaguerreNewton,
    Lloyd,
    MultiplierSearch,
    SpectralCuts,
    StochasticAscent,
    WeakInteriorPoint,
)

__all__ = [
    "Auction",
    "BarycenterLP",
    "BarycenterSinkhorn",
    "BarycentricCoupling",
    "Bures",
    "BuresFixedPoint",
    "CircleCut",
    "Componentwise",
    "DouglasRachford",
    "EdgeFlow",
    "FreeSupport",
    "GromovBlockDescent",
    "GromovConditionalGradient",
    "GromovSinkhorn",
    "Gurvits",
    "Hungarian",
    "InverseCuts",
    "InverseNewton",
    "LaguerreNewton",
    "Lloyd",
    "LocalIndicators",
    "MultiMarginalLP",
    "MultiMarginalSinkhorn",
    "MultiplierSearch",
    "MultiscaleSinkhorn",
    "NetworkSimplex",
    "PartialSimplex",
    "QuantileAverage",
    "QuantumBregman",
    "QuantumInteriorPoint",
    "QuantumNewton",
    "RegularisedSinkhorn",
    "Sinkhorn",
    "SliceAscent",
    "Slicing",
    "SortAndSweep",
    "SpectralCuts",
    "StochasticAscent",
    "SymmetricSinkhorn",
    "ThresholdSearch",
    "TreeGluing",
    "UnbalancedSimplex",
    "UnbalancedSinkhorn",
    "WeakInteriorPoint",
]
