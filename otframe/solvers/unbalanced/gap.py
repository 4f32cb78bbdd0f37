"""A heavy penalty can make an error in the marginals dear, though it is far within `tol`."""

from __future__ import annotations

import math

from otframe.backends import Place, move
from otframe.backends.arrays import masked_product, total
from otframe.problems.base import Result
from otframe.problems.unbalanced import Unbalanced
from otframe.solvers.loop import Run
from otframe.solvers.proof import allowed_gap, proven

_ROUNDING = 2.0**-48


def checked(problem: Unbalanced, result: Result, run: Run, size: float) -> Result:
    """`result`. If it `overpays`, the run ends as unproven unless the certificate closes."""
    return proven(problem, result, run, size) if overpays(problem, result, run, size) else result


def overpays(problem: Unbalanced, result: Result, run: Run, size: float) -> bool:
    """Whether the plan's objective is too far above the dual's, beside itself or `size`.

    Unlike the certificate, this makes no pass over all pairs.
    """
    assert result.potentials is not None
    sides = result.extras["sides"]
    marginals = move(result.plan.marginals, Place.of(sides[0].weights))
    priced = gains = noise = 0.0
    for side, f, marginal in zip(sides, result.potentials, marginals, strict=True):
        prices = masked_product(marginal, f)
        priced, gains = priced + total(prices), gains + float(side.gain(f))
        noise += _ROUNDING * total(abs(prices))
        if not side.is_exact:
            noise += (_ROUNDING * side.dual.weight + side.gain_error) * total(side.weights)
    # The costs and entropy of a Gibbs plan sum to what the potentials charge, but for terms that the dual has too.
    paid = priced if problem.epsilon else float(result.plan._cost(problem.geometry))
    gap = paid + float(problem._penalties(*marginals)) - gains
    return allowed_gap(run, max(abs(gains), size)) + noise < gap < math.inf
