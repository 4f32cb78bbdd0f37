"""The algorithms. Pass an instance to `solve` to choose one and set its options."""

from otframe.solvers.assignment import *
from otframe.solvers.barycenter import *
from otframe.solvers.closed_form import *
from otframe.solvers.dynamic import *
from otframe.solvers.entropic import *
from otframe.solvers.exact.network_simplex import NetworkSimplex
from otframe.solvers.gromov import *
from otframe.solvers.multimarginal import *
from otframe.solvers.quantum import *
from otframe.solvers.sliced import *
from otframe.solvers.structured import *
from otframe.solvers.unbalanced import *
from otframe.solvers.variants import *

__all__ = [
    "NetworkSimplex",
    "Sinkhorn",
]
