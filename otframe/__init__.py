"""Optimal transport: declare a problem, solve it on any backend, and check the answer.

The public API is `__all__` here and in the subpackages that it lists. Every other module is internal.
"""

from otframe import costs, divergences, geometry, plans, plot, solvers
from otframe._api.barycenter import *
from otframe._api.dynamics import *
from otframe._api.geometries import *
from otframe._api.gromov import *
from otframe._api.losses import *
from otframe._api.quantum import *
from otframe._api.structure import *
from otframe._api.unbalanced import *
from otframe._api.variants import *
from otframe.backends import Adapter, Backend, namespace, register_backend, use_backend, use_kernels
from otframe.costs import Cost
from otframe.dispatch.choice import explain
from otframe.dispatch.solve import solve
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
from otframe.measures.measure import Measure
from otframe.problems.balanced import Balanced
from otframe.problems.base import Problem, Result, Solution
from otframe.problems.epsilon import Relative
from otframe.problems.report import Certificate, Status
from otframe.solvers.base import Solver
from otframe.solvers.loop import Progress, Run, Step
from otframe.solvers.registry import register

__version__ = "0.1.0"

__all__ = [
    "Adapter",
    "Backend",
    "BackendError",
    "Balanced",
    "Certificate",
    "ConvergenceError",
    "ConvergenceWarning",
    "Cost",
    "GradientError",
    "InfeasibleError",
    "InputError",
    "Interrupted",
    "Measure",
    "NoSolverError",
    "OTFrameError",
    "Problem",
    "Progress",
    "Relative",
    "Result",
    "Run",
    "Solution",
    "Solver",
    "Status",
    "Step",
    "TooLargeError",
    "costs",
    "divergences",
    "explain",
    "geometry",
    "namespace",
    "plans",
    "plot",
    "register",
    "register_backend",
    "solve",
    "solvers",
    "use_backend",
    "use_kernels",
    "wasserstein",
]
