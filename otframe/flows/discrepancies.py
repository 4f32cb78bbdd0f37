"""Energies that measure how far a target is."""

from __future__ import annotations

from typing import Any

from otframe.backends import Array, namespace
from otframe.backends.arrays import divide, dot
from otframe.backends.inputs import as_number
from otframe.dispatch.solve import solve
from otframe.distances.kernel import as_kernel
from otframe.distances.mmd import mmd
from otframe.distances.sinkhorn import sinkhorn_divergence
from otframe.errors import InputError
from otframe.flows.calculus import as_atoms, kernel_slopes, kernel_sums, located
from otframe.flows.field import Energy, as_state, require_dimension
from otframe.measures.gaussian import Gaussian
from otframe.measures.measure import Measure
from otframe.problems import sliced
from otframe.problems.balanced import Balanced
from otframe.problems.frames import as_frames, orthonormal


class MMD(Energy):
    """The squared maximum mean discrepancy to `target`. The other arguments are those of `otframe.mmd`."""

    def __init__(
        self,
        target: Any,
        kernel: Any = "gaussian",
        *,
        bandwidth: float | None = None,
        smoothness: float | None = None,
    ) -> None:
        self.target = as_atoms(as_state(target, "target"))
        self._options: dict[str, Any] = {"kernel": kernel, "bandwidth": bandwidth, "smoothness": smoothness}
        self._kernel = as_kernel(**self._options)

    def _value(self, measure: Any) -> Array:
        return mmd(as_atoms(measure), self.target, squared=True, **self._options)

    def _difference(self, measure: Any) -> tuple[Array, Array]:
        """The signed atoms whose kernel sums are the first variation."""
        (x, a), (y, b) = located(measure), located(self.target)
        require_dimension(x, y, "target")
        return namespace(x).concat([x, y]), 2 * namespace(x).concat([a, -b])

    def _variation(self, measure: Measure) -> Array:
        return kernel_sums(self._kernel, measure.points, *self._difference(measure))

    def _velocity(self, t: float, x: Array, measure: Any) -> Array:
        return -kernel_slopes(self._kernel, x, *self._difference(measure))


class Sinkhorn(Energy):
    """The Sinkhorn divergence to `target`, for the cost ‖x − y‖². With `epsilon=0` it is W₂²."""

    def __init__(self, target: Any, *, epsilon: float) -> None:
        self.target, self.epsilon = as_state(target, "target"), as_number(epsilon, "epsilon")

    def _solved(self, measure: Any, other: Any) -> Any:
        _require_one_kind(measure, other)
        return solve(Balanced(measure, other, epsilon=self.epsilon))

    def _value(self, measure: Any) -> Array:
        if not self.epsilon:
            return self._solved(measure, self.target).value
        _require_one_kind(measure, self.target)
        return sinkhorn_divergence(measure, self.target, epsilon=self.epsilon)

    def _variation(self, measure: Measure) -> Array:
        across = self._solved(measure, self.target).potentials[0]
        return across - self._solved(measure, measure).potentials[0] if self.epsilon else across

    def _velocity(self, t: float, x: Array, measure: Any) -> Array:
        points = x if isinstance(measure, Gaussian) else None
        own = self._solved(measure, measure).map(points) if self.epsilon else x
        return 2 * (self._solved(measure, self.target).map(points) - own)


class Sliced(Energy):
    """The squared sliced distance SW₂² to `target`.

    Args:
        target: Atoms; or a Gaussian, for a flow of Gaussians.
        directions: How many to draw, or an `(L, d)` array.
        seed: For drawing them. A NumPy `Generator` gives new ones at every evaluation.
    """

    def __init__(self, target: Any, *, directions: Any = 100, seed: Any = 0) -> None:
        self.target, self._directions, self._seed = as_state(target, "target"), directions, seed
        self._problem(as_atoms(self.target), as_atoms(self.target))

    def _problem(self, measure: Any, target: Any) -> sliced.Sliced:
        _require_one_kind(measure, target)
        return sliced.Sliced(measure, target, directions=self._directions, seed=self._seed)

    def _lines(self, measure: Gaussian) -> tuple[Array, Array, Array, Array]:
        """The directions, and along them the gap between the means and the two standard deviations."""
        like = measure.cov
        require_dimension(like, self.target.mean, "target")
        lines = orthonormal(as_frames(self._directions, 1, like, self._seed))[:, 0, :]
        own, other = (abs(dot(lines @ side.cov, lines)) ** 0.5 for side in (measure, self.target))
        return lines, lines @ (self.target.mean - measure.mean), own, other

    def _value(self, measure: Any) -> Array:
        if isinstance(measure, Gaussian) and isinstance(self.target, Gaussian):
            _, gaps, own, other = self._lines(measure)
            return namespace(gaps).mean(gaps**2 + (own - other) ** 2)
        return solve(self._problem(measure, self.target)).value

    def _variation(self, measure: Measure) -> Array:
        return sliced.sorted_slices(self._problem(measure, self.target)).mean_potentials()[0]

    def _velocity(self, t: float, x: Array, measure: Any) -> Array:
        if isinstance(measure, Gaussian) and isinstance(self.target, Gaussian):
            lines, gaps, own, other = self._lines(measure)
            moves = gaps + (x - measure.mean) @ lines.T * divide(other - own, own)
            return 2 * moves @ lines / lines.shape[0]
        gradient = sliced.sorted_slices(self._problem(measure, self.target)).mean_gradients().source
        return -divide(gradient, measure.weights[:, None])


def _require_one_kind(measure: Any, target: Any) -> None:
    if isinstance(measure, Gaussian) != isinstance(target, Gaussian):
        raise InputError(
            "This energy compares two Gaussians, or atoms with atoms. Convert one side with Gaussian.fit(measure) "
            "or gaussian.sample(k)."
        )
