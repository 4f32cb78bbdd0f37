"""Optimal transport: declare a problem, solve it on any backend, and check the answer.

The public API is `__all__` here, in the subpackages that it lists, in `integrations.*` and in `testing`, with the
members of what those return. Every other module, and every name with a leading underscore, is internal.
"""

from otframe import costs, divergences, flows, gauges, geometry, plans, plot, solvers
from otframe.backends import Adapter, Backend, namespace, register_backend, use_backend, use_kernels
from otframe.costs import Cost
from otframe.dispatch.choice import explain
from otframe.dispatch.many import solve_many
from otframe.dispatch.solve import solve
from otframe.distances.flat import flat_norm
from otframe.distances.gromov import gromov_wasserstein
from otframe.distances.linear import LinearOT
from otframe.distances.matrix import pairwise
from otframe.distances.mmd import mmd
from otframe.distances.pairing import pair_minibatch
from otframe.distances.sinkhorn import sinkhorn_divergence
from otframe.distances.sliced import sliced_wasserstein
from otframe.distances.subspace import subspace_robust_wasserstein
from otframe.distances.wasserstein import wasserstein
from otframe.errors import (
    BackendError,
    ConvergenceError,
    ConvergenceWarning,
    GradientError,
    InfeasibleError,
    InputError,
    Interrupted,
    NoSolverError,
    OTFrameError,
    TooLargeError,
)
from otframe.geometry.space import Space
from otframe.measures.continuous import Density, Sampler
from otframe.measures.density_matrix import DensityMatrix
from otframe.measures.gaussian import Gaussian
from otframe.measures.measure import Measure
from otframe.measures.mixture import Mixture
from otframe.measures.trajectory import Trajectory
from otframe.measures.valued import MatrixGrid, VectorGrid
from otframe.problems import line as _line  # noqa: F401  (registers a variant of Balanced)
from otframe.problems.balanced import Balanced
from otframe.problems.barycenter import Barycenter
from otframe.problems.base import Problem, Result, Solution
from otframe.problems.bottleneck import Bottleneck
from otframe.problems.c_transform import c_transform
from otframe.problems.dynamic import Dynamic
from otframe.problems.epsilon import Relative
from otframe.problems.gromov.barycenter import GromovBarycenter
from otframe.problems.gromov.problem import GromovWasserstein
from otframe.problems.inverse import Inverse
from otframe.problems.multimarginal import MultiMarginal
from otframe.problems.partial import Partial
from otframe.problems.quantization import Quantization
from otframe.problems.quantum import Quantum
from otframe.problems.report import Certificate, Status
from otframe.problems.robust import Robust
from otframe.problems.sliced import Sliced
from otframe.problems.spectral import Spectral
from otframe.problems.unbalanced import Unbalanced
from otframe.problems.weak import Weak
from otframe.solvers.base import Solver
from otframe.solvers.loop import Progress, Run, Step
from otframe.solvers.registry import register
from otframe.solvers.structured.knothe import knothe_rosenblatt

__version__ = "0.1.0"

__all__ = [
    "Adapter",
    "Backend",
    "BackendError",
    "Balanced",
    "Barycenter",
    "Bottleneck",
    "Certificate",
    "ConvergenceError",
    "ConvergenceWarning",
    "Cost",
    "Density",
    "DensityMatrix",
    "Dynamic",
    "Gaussian",
    "GradientError",
    "GromovBarycenter",
    "GromovWasserstein",
    "InfeasibleError",
    "InputError",
    "Interrupted",
    "Inverse",
    "LinearOT",
    "MatrixGrid",
    "Measure",
    "Mixture",
    "MultiMarginal",
    "NoSolverError",
    "OTFrameError",
    "Partial",
    "Problem",
    "Progress",
    "Quantization",
    "Quantum",
    "Relative",
    "Result",
    "Robust",
    "Run",
    "Sampler",
    "Sliced",
    "Solution",
    "Solver",
    "Space",
    "Spectral",
    "Status",
    "Step",
    "TooLargeError",
    "Trajectory",
    "Unbalanced",
    "VectorGrid",
    "Weak",
    "c_transform",
    "costs",
    "divergences",
    "explain",
    "flat_norm",
    "flows",
    "gauges",
    "geometry",
    "gromov_wasserstein",
    "knothe_rosenblatt",
    "mmd",
    "namespace",
    "pair_minibatch",
    "pairwise",
    "plans",
    "plot",
    "register",
    "register_backend",
    "sinkhorn_divergence",
    "sliced_wasserstein",
    "solve",
    "solve_many",
    "solvers",
    "subspace_robust_wasserstein",
    "use_backend",
    "use_kernels",
    "wasserstein",
]
