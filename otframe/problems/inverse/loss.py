"""The loss of inverse transport for a unit of mass, and bounds on its minimum."""

from __future__ import annotations

import numpy as np

from otframe.backends import Array, HostArray
from otframe.backends.arrays import clip, total
from otframe.errors import InfeasibleError
from otframe.geometry.cost_matrix import stored_costs
from otframe.plans import DensePlan
from otframe.problems.balanced import Balanced
from otframe.problems.bounds import dual_bound
from otframe.problems.inverse.models import Model
from otframe.problems.inverse.response import Response
from otframe.problems.precise import within_marginals

_LEAST_ADVANTAGE = 1e-6  # θ is as large as its inverse, and magnifies rounding as much
_CORRECTIONS = 10


class Loss:
    """A function of θ in the units of the centred features. The plans of its methods have mass 1.

    Attributes:
        penalties: The weight of each |θᵣ|.
        advantage: How much less of each feature the observed plan has than the independent one, which has none.
    """

    def __init__(self, plan: Array, model: Model, epsilon: float, l1: float, rounding: float) -> None:
        self.mass, self.epsilon, self._rounding = total(plan), epsilon, rounding
        self.observed = plan / self.mass
        self.a, self.b = DensePlan(self.observed).marginals
        self.features = model.centred(self.a, self.b, rounding)
        spreads = self.features.spreads
        self.penalties = l1 / self.mass / np.where(np.isfinite(spreads), spreads, 1.0)
        self.advantage = -self.features.moments(self.observed)
        self._entropy = self._regularisation(self.observed) if epsilon else 0.0
        if not epsilon and np.abs(self.advantage).max() <= max(_LEAST_ADVANTAGE, 64 * rounding):
            raise InfeasibleError(
                "No feature tells the plan from the independent coupling, so no cost makes it the better one. "
                "Add features that depend on both sides, or use epsilon > 0."
            )

    def forward(self, theta: HostArray) -> Balanced:
        return Balanced(self.a, self.b, self.features.costs(theta), epsilon=self.epsilon)

    def value(self, theta: HostArray, optimum: float) -> float:
        """Given the value of the forward problem."""
        return float(self._entropy - theta @ self.advantage - optimum + self.penalties @ np.abs(theta))

    def mismatch(self, coupling: Array) -> HostArray:
        """The observed moments less the coupling's: the gradient of the loss, if the coupling is optimal."""
        return -self.advantage - self.features.moments(coupling)

    def stationarity(self, theta: HostArray, mismatch: HostArray) -> float:
        """The largest entry of the least subgradient."""
        moving = np.abs(mismatch + self.penalties * np.sign(theta))
        return float(np.where(theta != 0, moving, np.abs(mismatch) - self.penalties).max(initial=0.0))

    def upper(self, theta: HostArray, g: Array) -> tuple[float, float]:
        """At least the loss of θ, and the size of its terms."""
        optimum, size = dual_bound(stored_costs(self.features.costs(theta)), self.a, self.b, g, self.epsilon)
        return self.value(theta, optimum), size + float(np.abs(theta).sum())

    def exact_lower(self, theta: HostArray, coupling: Array) -> tuple[float, float]:
        """The largest τ with |mismatch − τ·advantage| ≤ penalties up to rounding, and what that rounding is worth."""
        mismatch, advantage, telling = self.mismatch(coupling), self.advantage, self.advantage != 0
        slack = max(1e-10, 4 * self._rounding)
        room = (self.penalties + slack) * (1 + 1e-13)
        rate = float(((mismatch * np.sign(advantage) + room)[telling] / np.abs(advantage[telling])).min())
        feasible = (np.abs(mismatch - rate * advantage) <= room * (1 + 1e-13) + slack).all()
        return max(rate, 0.0) if feasible else 0.0, 2 * slack * float(np.abs(theta).sum())

    def entropic_lower(self, theta: HostArray, coupling: Array) -> float:
        """The dual value of a coupling whose moments are brought to within the penalties of the observed ones.

        Mixing it with the observed plan always does that. Linear corrections first lose far less.
        """
        limits, lower = self.penalties + max(1e-12, 4 * self._rounding), 0.0
        for _ in range(_CORRECTIONS):
            mismatch = self.mismatch(coupling)
            share = float((limits / np.maximum(np.abs(mismatch), limits)).min())
            mixture = share * coupling + (1 - share) * self.observed
            lower = max(lower, self._entropy - self._regularisation(mixture))
            if share == 1:
                break
            excess = mismatch - np.clip(mismatch, -self.penalties, self.penalties)
            moved = Response(self.features, coupling).moved(excess, (excess != 0) | (theta != 0))
            coupling = self.rounded(clip(moved, least=0.0))
        return lower

    def rounded(self, matrix: Array) -> Array:
        """A coupling close to this matrix."""
        plan, unsent, unmet = within_marginals(DensePlan(matrix), self.a, self.b)
        return plan.dense() + unsent[:, None] * unmet / (total(unmet) or 1.0)

    def _regularisation(self, coupling: Array) -> float:
        return self.epsilon * float(DensePlan(coupling)._information(self.a, self.b))
