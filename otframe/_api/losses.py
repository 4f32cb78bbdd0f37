from otframe.dispatch.many import solve_many
from otframe.distances.flat import flat_norm
from otframe.distances.matrix import pairwise
from otframe.distances.mmd import mmd
from otframe.distances.pairing import pair_minibatch
from otframe.distances.sinkhorn import sinkhorn_divergence
from otframe.distances.sliced import sliced_wasserstein
from otframe.problems.sliced import Sliced

__all__ = [
    "Sliced",
    "flat_norm",
    "mmd",
    "pair_minibatch",
    "pairwise",
    "sinkhorn_divergence",
    "sliced_wasserstein",
    "solve_many",
]
