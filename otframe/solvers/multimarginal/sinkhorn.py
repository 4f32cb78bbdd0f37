"""Entropic multi-marginal transport on a tensor of costs."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import accumulate

import array_api_extra as xpx

from otframe.backends import Array, Place, namespace
from otframe.backends.arrays import divide, dot, exp, finite, full, log, precision, total
from otframe.geometry.cost_matrix import stored_costs
from otframe.geometry.joint import StoredTensor, joint_transform, outer_sum
from otframe.geometry.moments import cost_spread
from otframe.geometry.transforms import SoftTransforms
from otframe.plans.joint import DenseJoint
from otframe.problems.base import Result
from otframe.problems.multimarginal import MultiMarginal
from otframe.solvers.base import Solver
from otframe.solvers.entropic.sinkhorn import warm_potentials
from otframe.solvers.loop import Run
from otframe.solvers.registry import register
from otframe.solvers.scaling.iteration import scale
from otframe.solvers.scaling.newton import newton_solve
from otframe.solvers.scaling.scheme import Scheme, Sweep

_MOST_NEWTON_ATOMS = 4_000


@register
class MultiMarginalSinkhorn(Solver[MultiMarginal]):
    """Fits each marginal in turn, with two passes over the tensor for each sweep."""

    name = "multimarginal_sinkhorn"
    problem_type = MultiMarginal
    warm_starts = True
    takes_numpy_views = True

    def declines(self, problem: MultiMarginal) -> str | None:
        return None if problem.epsilon else "it needs epsilon > 0"

    def estimate(self, problem: MultiMarginal) -> float:
        shape = problem._geometry.shape
        return 5e-3 * len(shape) + 2e-7 * math.prod(map(float, shape))

    def solve(self, problem: MultiMarginal, run: Run) -> Result:
        place, xp, epsilon = Place.of(problem.like), namespace(problem.like), problem.epsilon
        costs = problem._geometry.tensor()
        if bool(xp.any(forbidden := xp.isinf(costs))):
            allowed = StoredTensor(xp.where(forbidden, costs, 0.0))
            run._require_feasible(problem._replace(_geometry=allowed, _edges={}, epsilon=0.0))
        scheme = _TensorScheme(costs, problem.marginals)
        warm = warm_potentials(run, tuple(costs.shape))
        start = place.widened().receive(xp.concat(warm[1:])) if warm else xp.zeros_like(scheme.weights)
        found = scale(scheme, start, epsilon, cost_spread(scheme.unfolded, epsilon), run, warm=bool(warm))
        potentials = scheme.potentials(found, epsilon)
        plan = DenseJoint(place.receive(scheme.plan(potentials, epsilon)._dense()))
        return Result(plan, tuple(map(place.receive, scheme.extended(potentials, epsilon))))


class _TensorScheme(Scheme):
    """z holds every potential but the first, which is kept optimal.

    The tensor is unfolded into a matrix with a row for each atom of the first measure. Summing that axis out
    leaves a far smaller tensor, on which all the other potentials are updated.
    """

    def __init__(self, costs: Array, weights: Sequence[Array]) -> None:
        xp, wide, self._shape = namespace(costs), Place.of(costs).widened(), tuple(costs.shape)
        self._costs, self._mass = wide.receive(costs), total(weights[0])
        self.unfolded = stored_costs(xp.reshape(self._costs, (self._shape[0], -1)))
        self._all = [wide.receive(own) * (self._mass / total(own)) for own in weights]
        self._logs, self.weights = [log(own) for own in self._all], xp.concat(self._all[1:])
        self._ends = list(accumulate(self._shape[1:], initial=0))
        self._transforms: SoftTransforms | None = None
        size, count = math.prod(self._shape), sum(self._shape)
        if count <= _MOST_NEWTON_ATOMS:
            self.newton_price = (1e-3 + 4e-8 * size + 3e-11 * count**3) / (5e-4 + 2e-9 * size)

    def _at(self, epsilon: float) -> SoftTransforms:
        if self._transforms is None or self._transforms.epsilon != epsilon:
            self._transforms = None  # frees the old kernel before the new one is built
            self._transforms = self.unfolded._transforms_at(epsilon, 0.0)
        return self._transforms

    def _folded(self, potentials: Sequence[Array], epsilon: float) -> list[Array]:
        return [f + epsilon * own for f, own in zip(potentials, self._logs[-len(potentials) :], strict=True)]

    def potentials(self, z: Array, epsilon: float) -> list[Array]:
        rest = [z[start:end] for start, end in zip(self._ends, self._ends[1:], strict=False)]
        columns = namespace(z).reshape(outer_sum(self._folded(rest, epsilon)), (-1,))
        return [finite(self._at(epsilon).rows(columns)), *rest]

    def sweep(self, z: Array, epsilon: float) -> Sweep:
        xp, (first, *rest) = namespace(z), self.potentials(z, epsilon)
        reduced = xp.reshape(self._at(epsilon).columns(first + epsilon * self._logs[0]), self._shape[1:])
        folded = self._folded(rest, epsilon)
        received = DenseJoint(exp((outer_sum(folded) - reduced) / epsilon)).marginals
        errors = [xp.sum(abs(have - want)) for have, want in zip(received, self._all[1:], strict=True)]
        for axis in range(len(rest)):
            rest[axis] = finite(joint_transform(reduced, folded, axis, epsilon))
            folded[axis] = rest[axis] + epsilon * self._logs[axis + 1]
        objective = dot(first, self._all[0]) + dot(z, self.weights)
        # The image is what is returned, and each update may pass its error on to the other marginals.
        return Sweep(xp.concat(rest), objective, sum(errors) / self._mass)

    def rounding(self, z: Array) -> float:
        return precision(z) * float(dot(abs(z), self.weights)) / self._mass

    def confirms(self, z: Array, epsilon: float, tol: float) -> bool:
        return float(self.sweep(z, epsilon).residual) <= tol

    def plan(self, potentials: Sequence[Array], epsilon: float) -> DenseJoint:
        return DenseJoint(exp((outer_sum(self._folded(potentials, epsilon)) - self._costs) / epsilon))

    def extended(self, potentials: list[Array], epsilon: float) -> list[Array]:
        """The potentials, with their soft c-transforms at the empty atoms."""
        xp, folded = namespace(self.weights), self._folded(potentials, epsilon)
        return [
            f
            if bool(xp.all(a > 0))
            else xp.where(a > 0, f, finite(joint_transform(self._costs, folded, s, epsilon)))
            for s, (f, a) in enumerate(zip(potentials, self._all, strict=True))
        ]

    def newton_direction(self, z: Array, epsilon: float, damping: float) -> Array:
        xp, plan = namespace(z), self.plan(self.potentials(z, epsilon), epsilon)
        wanted, first = xp.concat(self._all), self._shape[0]
        unit = divide(xp.ones_like(wanted), xp.sqrt(wanted))
        ridge = xp.concat([xp.where(self._all[0] > 0, 0.0, full(first, 1.0, z)), xp.full_like(z, damping)])
        hessian = unit[:, None] * plan._overlaps() * unit + xpx.create_diagonal(ridge, xp=xp)
        slope = unit * (wanted - xp.concat(plan.marginals))
        return (epsilon * unit * newton_solve(hessian, slope))[first:]
