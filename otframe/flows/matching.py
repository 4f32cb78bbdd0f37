"""Flow matching: the field E[dZ/dt | Z] of an interpolation Z = a(t) X + b(t) Y, learnt or in closed form."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from otframe.backends import Array, Place, from_host, namespace
from otframe.backends.arrays import dot, exp, full, log, logsumexp, precision, take, to_host
from otframe.backends.gradients import detach
from otframe.backends.inputs import as_count, as_generator, as_number
from otframe.dispatch.solve import solve
from otframe.distances.pairing import pair_minibatch
from otframe.errors import InputError
from otframe.flows.calculus import shaped
from otframe.flows.field import Field, require_dimension
from otframe.flows.integration import integrate
from otframe.flows.schedules import Schedule
from otframe.flows.training import place_of, train
from otframe.measures.bures import identity
from otframe.measures.gaussian import Gaussian, gaussian
from otframe.measures.measure import as_measure, as_points, points_of
from otframe.measures.mixture import Mixture, stacked
from otframe.problems.balanced import Balanced
from otframe.problems.epsilon import Relative


class ProbabilityFlow(Field):
    """The exact field that carries a Gaussian to a Gaussian mixture over [0, 1], for independent pairs.

    Args:
        target: A `Gaussian`, or a `Mixture` of them. Covariances may be singular.
        source: A `Gaussian`; N(0, I) by default.
        schedule: As for `FlowMatching`.
    """

    def __init__(self, target: Any, source: Gaussian | None = None, *, schedule: Any = "linear") -> None:
        target = Mixture([target]) if isinstance(target, Gaussian) else target
        if not (isinstance(target, Mixture) and isinstance(target.components[0], Gaussian)):
            raise InputError(
                f"target must be a Gaussian or a Mixture of Gaussians, not {type(target).__name__}."
            )
        self._means, self._covs = stacked(target.components)
        source = gaussian(0 * self._means[0, :], identity(self._covs)) if source is None else source
        if not isinstance(source, Gaussian) or source.mean.shape != self._means.shape[1:]:
            raise InputError(f"source must be a Gaussian in {self._means.shape[1]}-D, not {source!r}.")
        self.source, self._weights, self._schedule = source, target.weights, Schedule(schedule)

    def _velocity(self, t: float, x: Array, measure: Any) -> Array:
        require_dimension(x, self._means, "target")
        xp, mean, cov = namespace(x), self.source.mean, self.source.cov
        a, b, da, db = map(float, self._schedule(np.asarray(t)))
        values, vectors = xp.linalg.eigh(a * a * cov + b * b * self._covs)
        values = xp.maximum(values, precision(x) * (xp.max(abs(cov)) + xp.max(values)))
        offsets = (x - (a * mean + b * self._means)[:, None, :]) @ vectors
        whitened = offsets / values[:, None, :]
        log_peaks = log(self._weights) - xp.sum(xp.log(values), axis=1) / 2
        logits = log_peaks[:, None] - dot(offsets, whitened) / 2
        logits = logits - xp.max(logits, axis=0)
        shares = exp(logits - logsumexp(logits, axis=0))
        stretch = whitened @ (vectors.mT @ (a * da * cov + b * db * self._covs))
        return xp.sum(shares[..., None] * ((da * mean + db * self._means)[:, None, :] + stretch), axis=0)


class FlowMatching(Field):
    """A model of the field from a source to a target, trained by regression on interpolated pairs.

    Args:
        model: A `torch.nn.Module`, called as `model(t, x)` with `(n, 1)` times and `(n, d)` points.
        pairing: How each batch is paired: "independent", "exact" or "entropic" transport.
        epsilon: For "entropic"; by default `Relative(0.1)`.
        schedule: "linear", "trigonometric", or a function from a NumPy array of times to the pair (a, b), which
            goes from (1, 0) to (0, 1).
    """

    def __init__(
        self, model: Any, *, pairing: str = "independent", epsilon: Any = None, schedule: Any = "linear"
    ) -> None:
        if pairing not in ("independent", "exact", "entropic"):
            raise InputError(f'pairing must be "independent", "exact" or "entropic", not {pairing!r}.')
        if epsilon is not None and pairing != "entropic":
            raise InputError('epsilon applies only to pairing="entropic". Leave it out.')
        if not isinstance(epsilon, Relative):
            epsilon = Relative(0.1) if epsilon is None else as_number(epsilon, "epsilon", strict=True)
        place_of(model)
        self.model, self._pairing, self._epsilon, self._schedule = model, pairing, epsilon, Schedule(schedule)

    def _predict(self, t: Array, x: Array) -> Array:
        return shaped(self.model(t, x), x.shape, "model(t, x)")

    def _velocity(self, t: float, x: Array, measure: Any) -> Array:
        there = place_of(self.model).receive(x)
        return Place.of(x).receive(detach(self._predict(full((x.shape[0], 1), t, there), there)))

    def loss(self, x: Any, y: Any, *, seed: Any = None) -> Array:
        """The mean of ‖model(t, Z) − dZ/dt‖² for `(n, d)` batches of the source and the target, at random times."""
        place, random = place_of(self.model), as_generator(seed)
        x, y = place.receive(as_points(x, "x")), place.receive(as_points(y, "y"))
        if x.shape != y.shape:
            raise InputError(f"The batches need one shape, not {tuple(x.shape)} and {tuple(y.shape)}.")
        if self._pairing == "exact":
            y = take(y, pair_minibatch(x, y)[1])
        elif self._pairing == "entropic":
            plan = solve(Balanced(detach(x), detach(y), epsilon=self._epsilon), tol=1e-3).plan
            rows, columns = plan.sample(x.shape[0], random)
            x, y = take(x, rows), take(y, columns)
        times = random.random((x.shape[0], 1))
        t, a, b, da, db = (from_host(array, x) for array in (times, *self._schedule(times)))
        gap = self._predict(t, a * x + b * y) - (da * x + db * y)
        return namespace(x).mean(dot(gap, gap))

    def fit(
        self,
        source: Any,
        target: Any,
        steps: int = 1000,
        *,
        batch_size: int = 256,
        optimizer: Any = None,
        seed: Any = 0,
    ) -> list[float]:
        """Train the model in place, and return the loss at each step.

        Args:
            source: A `Gaussian`, a `Measure`, an `(n, d)` data set, or a function that draws a given count.
            target: Likewise.
            steps: How many batches.
            batch_size: How many pairs in each.
            optimizer: Over the model's parameters. By default Adam, with a rate that falls from 3e-3 to 0.
            seed: For the batches and the times.
        """
        size, random = as_count(batch_size, "batch_size"), as_generator(seed)
        x, y = _batches(source, "source", size, random), _batches(target, "target", size, random)
        return train(self.model, lambda: self.loss(x(), y(), seed=random), steps, optimizer)

    def sample(self, start: Any, steps: int = 50) -> Array:
        """Where `(n, d)` points of the source are at time 1. `integrate` gives the whole trajectory."""
        return integrate(self, start, 1.0, steps, every=steps)[-1].points


def _batches(data: Any, name: str, size: int, random: np.random.Generator) -> Callable[[], Any]:
    if isinstance(data, Gaussian):
        return lambda: detach(data).sample(size, random)
    if callable(data):
        return lambda: data(size)
    measure = detach(as_measure(data, name, flat="samples"))
    points, levels = points_of(measure, "fit"), np.cumsum(to_host(measure.weights), dtype=np.float64)

    def draw() -> Array:
        chosen = np.searchsorted(levels, levels[-1] * (1 - random.random(size)))
        return take(points, from_host(chosen, points))

    return draw
