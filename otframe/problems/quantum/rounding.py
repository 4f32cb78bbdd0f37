"""From an operator that nearly couples two states to one that does, for the certificate's upper bound."""

from __future__ import annotations

from otframe.backends import Array
from otframe.backends import hermitian as h
from otframe.problems.quantum.supports import OnSupports

_PASSES = 20


def rounded(reduced: OnSupports, plan: Array) -> Array:
    """An exact coupling close to `plan`."""
    plan = h.apply(h.floored, plan)
    plan = plan * (reduced.mass / float(h.trace(plan)))
    best, excess = plan, _excess(reduced, plan)
    for side in (0, 1) * _PASSES:
        if excess <= 1 + reduced.noise:
            break
        plan = _fitted(reduced, plan, side)
        if (own := _excess(reduced, plan)) < excess:
            best, excess = plan, own
    # Scale it down until neither marginal is exceeded, and send what is then missing as a product.
    best = best * ((1 - reduced.noise) / excess)
    unsent, unmet = reduced.missing(best)
    return best + h.kron(unsent, unmet) / float(h.trace(unsent))


def _relative_marginal(reduced: OnSupports, plan: Array, side: int) -> Array:
    root = reduced.xp.sqrt(reduced.weights[side])
    return reduced.marginals(plan)[side] / root / root[:, None]


def _excess(reduced: OnSupports, plan: Array) -> float:
    """The least t for which both marginals are at most t times their states."""
    marginals = (_relative_marginal(reduced, plan, side) for side in (0, 1))
    return max(float(reduced.xp.linalg.eigvalsh(marginal)[-1]) for marginal in marginals)


def _fitted(reduced: OnSupports, plan: Array, side: int) -> Array:
    """`plan` with one marginal made exact by a congruence on that side's space.

    The congruence is triangular, so that errors in the light directions do not disturb the heavy ones.
    """
    xp, root = reduced.xp, reduced.xp.sqrt(reduced.weights[side])
    relative = h.apply(lambda values: abs(values) + reduced.noise, _relative_marginal(reduced, plan, side))
    change = root[:, None] * xp.flip(xp.linalg.inv(xp.linalg.cholesky(xp.flip(relative)))) / root
    whole = reduced.on_side(side, change)
    return h.hermitian(whole @ plan @ h.adjoint(whole))
