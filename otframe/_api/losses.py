from otframe.distances.mmd import mmd
from otframe.distances.pairing import pair_minibatch
from otframe.distances.sinkhorn import sinkhorn_divergence
from otframe.distances.sliced import sliced_wasserstein
from otframe.problems.sliced import Sliced
from otframe.solvers import symmetric  # noqa: F401  (registers its solver)

__all__ = ["Sliced", "mmd", "pair_minibatch", "sinkhorn_divergence", "sliced_wasserstein"]
