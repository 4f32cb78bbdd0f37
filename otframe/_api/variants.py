from otframe import gauges
from otframe.distances.linear import LinearOT
from otframe.distances.subspace import subspace_robust_wasserstein
from otframe.measures.continuous import Density, Sampler
from otframe.problems.inverse import Inverse
from otframe.problems.quantization import Quantization
from otframe.problems.robust import Robust
from otframe.problems.spectral import Spectral
from otframe.problems.weak import Weak

__all__ = [
    "Density",
    "Inverse",
    "LinearOT",
    "Quantization",
    "Robust",
    "Sampler",
    "Spectral",
    "Weak",
    "gauges",
    "subspace_robust_wasserstein",
]
