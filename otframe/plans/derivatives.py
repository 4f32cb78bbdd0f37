"""Derivatives of passes over a Gibbs plan, taken by further passes and so in linear memory."""

from __future__ import annotations

from typing import TYPE_CHECKING

from otframe.backends import Array, Place, adapter_of, namespace
from otframe.backends.arrays import dot, full, log, masked_product
from otframe.backends.gradients import constant_work, deferred, detach, tracked_arrays
from otframe.costs.base import AxisSum
from otframe.geometry import Geometry, PointCloud

if TYPE_CHECKING:
    from otframe.plans.gibbs import GibbsPlan

_MOST_MOMENTS = 160  # past this many columns in one pass, differentiating strips of the costs is faster


def recorded_product(plan: GibbsPlan, vectors: Array) -> Array:
    """P @ vectors, differentiable in the vectors, the weights, the potentials and the geometry."""
    xp, adapter = namespace(vectors), adapter_of(vectors)
    fixed, columns = detach(plan), detach(vectors)
    with constant_work(Place.of(vectors)):
        product = fixed._product(columns)
    # Costs that are not quadratic go through automatic differentiation, strip by strip.
    form = _quadratic(plan.geometry, vectors.shape[1]) if tracked_arrays(plan.geometry) else None
    operands = {"a": plan.a, "b": plan.b, "f": plan.f, "g": plan.g, "vectors": vectors}
    operands |= {"x": form.x, "y": form.y} if form else {}
    live = {name: array for name, array in operands.items() if adapter.tracks_gradient(array)}

    def backward(seeds: Array) -> list[Array]:
        with constant_work(Place.of(seeds)):
            found = {"f": dot(seeds, product) / plan.epsilon}
            if "a" in live:
                found["a"] = dot(seeds, _per_unit_weight(fixed, columns))
            if live.keys() & {"b", "g", "vectors"}:
                found["vectors"] = fixed.T._product(seeds)
                found["g"] = dot(columns, found["vectors"]) / plan.epsilon
            if "b" in live:
                # Between two empty atoms the kernel may overflow, which must not reach a row that has no seed.
                seeded = fixed._replace(a=xp.where(xp.any(seeds != 0, axis=1), fixed.a, 0.0))
                found["b"] = dot(columns, _per_unit_weight(seeded.T, seeds))
            if form and "x" in live:
                found["x"] = -_slopes(fixed, detach(form), seeds, columns) / plan.epsilon
            if form and "y" in live:
                found["y"] = -_slopes(fixed.T, _swapped(detach(form)), columns, seeds) / plan.epsilon
        return [found[name] for name in live]

    result = adapter.with_backward([product], list(live.values()), backward)[0] if live else product
    if form or not tracked_arrays(plan.geometry):
        return result

    def through_costs(geometry: Geometry) -> list[Array]:
        return [geometry.kernel_product(*fixed._exponents(), plan.epsilon, columns)]

    return result + deferred([xp.zeros_like(product)], through_costs, plan.geometry)[0]


def fixed_plan_cost(plan: GibbsPlan, geometry: Geometry) -> Array:
    """Something with the gradient of ⟨C, P⟩ in `geometry` alone: the envelope theorem's term for the costs."""
    if not tracked_arrays(geometry):
        return 0.0
    fixed, form = detach(plan._replace(geometry=geometry)), _quadratic(geometry, 0)
    if form is None:
        return geometry._kernel_cost(*fixed._exponents(), plan.epsilon, fixed_kernel=True)
    xp, result = namespace(form.x), 0.0
    for side, own in ((fixed, form), (fixed.T, _swapped(form))):
        if tracked_arrays(own.x):
            ones = (full((size, 1), 1.0, own.x) for size in side.shape)
            result = result + xp.sum(own.x * _slopes(side, detach(own), *ones))
    return result


def cost_surrogate(plan: GibbsPlan) -> Array:
    """Something with the whole gradient of ⟨C, P⟩."""
    xp, geometry = namespace(plan.f), plan.geometry
    form = _quadratic(geometry, geometry.x.shape[1] + 2) if isinstance(geometry, PointCloud) else None
    if form is not None:
        left, right = _factors(form)
        return xp.sum(left * plan._product(right))
    if not tracked_arrays(plan.a, plan.b) or bool(xp.all(plan.a > 0) & xp.all(plan.b > 0)):
        return geometry._kernel_cost(*plan._exponents(), plan.epsilon)

    def strip(rows: slice) -> Array:
        costs = geometry.block(rows, slice(None))
        return xp.sum(masked_product(plan._block(plan.a[rows], plan.f[rows], costs), costs))

    recompute = adapter_of(plan.f).recompute
    return sum(recompute(lambda rows=rows: strip(rows)) for rows in geometry._gradient_strips())  # type: ignore[misc]


def _per_unit_weight(plan: GibbsPlan, vectors: Array) -> Array:
    """(P / a) @ vectors, also at the empty atoms."""
    return plan.geometry.kernel_product(plan.f, plan.g + plan.epsilon * log(plan.b), plan.epsilon, vectors)


def _quadratic(geometry: Geometry, width: int) -> AxisSum | None:
    """The costs as ‖x − y‖² or ⟨x, y⟩, if they are such and `width` vectors have few enough moments."""
    form = geometry._axis_sum() if isinstance(geometry, PointCloud) else None
    if form is None or form.power != 1 or form.terms == "absolutes":
        return None
    return form if width <= 1 or width * (form.x.shape[1] + 1) <= _MOST_MOMENTS else None


def _swapped(form: AxisSum) -> AxisSum:
    return form._replace(x=form.y, y=form.x)


def _slopes(plan: GibbsPlan, form: AxisSum, left: Array, right: Array) -> Array:
    """The gradient in x of Σᵢⱼ Cᵢⱼ Pᵢⱼ ⟨leftᵢ, rightⱼ⟩, with P held fixed: one pass over y's moments."""
    xp, (n, m) = namespace(left), plan.shape
    centre = xp.mean(form.y, axis=0) if form.terms == "squares" else 0.0
    powers = xp.concat([full((m, 1), 1.0, right), form.y - centre], axis=1)
    products = plan._product(xp.reshape(right[:, :, None] * powers[:, None, :], (m, -1)))
    moments = xp.sum(left[:, :, None] * xp.reshape(products, (n, left.shape[1], -1)), axis=1)
    if form.terms == "products":
        return moments[:, 1:]
    return 2 * (moments[:, :1] * (form.x - centre) - moments[:, 1:])


def _factors(form: AxisSum) -> tuple[Array, Array]:
    """(U, V) with C = UVᵀ."""
    if form.terms == "products":
        return form.x, form.y
    xp = namespace(form.x)
    centre = detach(xp.mean(form.y, axis=0))
    x, y = form.x - centre, form.y - centre
    x_norms, y_norms = dot(x, x)[:, None], dot(y, y)[:, None]
    return (
        xp.concat([x_norms, xp.ones_like(x_norms), -2 * x], axis=1),
        xp.concat([xp.ones_like(y_norms), y_norms, y], axis=1),
    )
