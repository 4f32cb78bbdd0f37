"""One-step generators: the flow happens during training, so that sampling is a single evaluation."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from otframe.backends import Array, Place, namespace
from otframe.backends.arrays import dot
from otframe.backends.gradients import constant_work, detach
from otframe.backends.inputs import as_floats, as_number
from otframe.flows.calculus import as_function, shaped
from otframe.flows.field import as_field
from otframe.flows.training import place_of, train
from otframe.measures.measure import as_points


def drift_loss(field: Any, points: Array) -> Array:
    """The mean of ‖x − stopgrad(x + v(x))‖² over generated `(n, d)` points, to train a generator in place.

    Its value is the mean squared speed of the field, and descending it moves the points along the field.
    """
    x = as_points(points, "points")
    gap = x - detach(x) - Place.of(x).receive(as_field(field).velocity(detach(x)))
    return namespace(x).mean(dot(gap, gap))


@dataclass(frozen=True)
class _Composition:
    first: Callable[[Array], Array]
    layers: tuple[tuple[float, Any], ...]

    def __call__(self, latents: Array) -> Array:
        x = self.first(latents)
        for step, residual in self.layers:
            x = x + step * residual(x)
        return x


def update_generator(
    generator: Callable[[Array], Array],
    field: Any,
    residual: Any,
    latents: Any,
    *,
    step_size: float,
    steps: int = 200,
    optimizer: Any = None,
) -> Callable[[Array], Array]:
    """Fit U to the field on the generated points, and return the generator z ↦ G(z) + step_size · U(G(z)).

    Args:
        generator: G, from latents to `(n, d)` points. It is left as it is.
        field: An `Energy` or a `Field`, evaluated on the generated measure.
        residual: U, a new `torch.nn.Module` from `(n, d)` to `(n, d)`. It is trained in place.
        latents: A batch for G.
        step_size: How far to follow the field.
        steps: How many steps of least-squares training.
        optimizer: Over U's parameters; Adam by default.
    """
    place, step_size = place_of(residual), as_number(step_size, "step_size", strict=True)
    with constant_work(place):
        x = as_function(generator, "generator")(place.receive(as_floats(latents, "latents")))
        x = detach(as_points(x, "The generator's points"))
        wanted = as_field(field).velocity(x)

    def loss() -> Array:
        gap = shaped(residual(x), x.shape, "residual") - wanted
        return namespace(x).mean(dot(gap, gap))

    train(residual, loss, steps, optimizer)
    before = generator if isinstance(generator, _Composition) else _Composition(generator, ())
    return _Composition(before.first, (*before.layers, (step_size, residual)))
