"""Calls into the numba kernels, which are imported on first use. Arguments are CPU arrays of any library."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from otframe.backends import Array, HostArray, from_host, to_host
from otframe.costs.base import AxisSum

if TYPE_CHECKING:
    from otframe.kernels.tiles import Costs

_TALLEST_STRIP = 256


def matrix(costs: Array) -> Costs:
    from otframe.kernels.tiles import matrix_costs

    return matrix_costs(to_host(costs))


def points(form: AxisSum) -> Costs:
    from otframe.kernels.tiles import point_costs

    return point_costs(to_host(form.x), to_host(form.y), form.terms, form.power)


def sweep(kernel: Any, costs: Costs, *arguments: Any) -> None:
    """Run a kernel over all the rows of the costs."""
    from otframe.kernels.threads import over_rows
    from otframe.kernels.tiles import work_of

    over_rows(kernel, costs.rows, work_of(costs), costs, *arguments)


def operand(array: Array, costs: Costs) -> HostArray:
    from otframe.kernels.tiles import frozen

    return frozen(to_host(array), costs.left.dtype)


def exponent_scale(epsilon: float, costs: Costs) -> Any:
    return costs.left.dtype.type(1 / (math.log(2) * epsilon))


def dense(costs: Costs) -> HostArray:
    from otframe.kernels.products import Expansion, suits_products
    from otframe.kernels.tiles import write_rows

    if suits_products(costs):
        return Expansion(costs).rows(slice(None)).astype(costs.left.dtype, copy=False)
    out = np.empty((costs.rows, costs.columns), costs.left.dtype)
    sweep(write_rows, costs, out)
    return out


def strips(costs: Costs) -> Iterator[tuple[slice, Costs]]:
    """The costs in the parts that are quickest to pass over: whole, unless matrix products can make them."""
    from otframe.kernels.products import Expansion, suits_products
    from otframe.kernels.tiles import matrix_costs

    if not suits_products(costs):
        yield slice(None), costs
        return
    expansion, height = Expansion(costs), min(len(costs.right), _TALLEST_STRIP)  # no larger than the points
    for rows in (slice(top, top + height) for top in range(0, costs.rows, height)):
        yield rows, matrix_costs(expansion.rows(rows).astype(costs.left.dtype, copy=False))


def softmin(costs: Costs, g: Array, epsilon: float) -> HostArray:
    from otframe.kernels.gibbs import softmin_rows

    out = np.empty(costs.rows, costs.left.dtype)
    sweep(softmin_rows, costs, operand(g, costs), exponent_scale(epsilon, costs), out)
    return out


def dense_kernel(costs: Costs, f: Array, g: Array, epsilon: float) -> HostArray:
    from otframe.kernels.gibbs import dense_rows

    out = np.empty((costs.rows, costs.columns), costs.left.dtype)
    sweep(dense_rows, costs, operand(f, costs), operand(g, costs), exponent_scale(epsilon, costs), out)
    return out


def kernel_product(costs: Costs, f: Array, g: Array, epsilon: float, vectors: Array) -> HostArray:
    return _products(costs, f, g, epsilon, to_host(vectors).T, vectors.shape[1])


def kernel_cost(costs: Costs, f: Array, g: Array, epsilon: float) -> HostArray:
    return _products(costs, f, g, epsilon, np.empty((0, costs.columns)), 1)[:, 0]


def _products(costs: Costs, f: Array, g: Array, epsilon: float, vectors: HostArray, width: int) -> HostArray:
    from otframe.kernels.gibbs import product_rows

    out = np.zeros((costs.rows, width))
    scale = exponent_scale(epsilon, costs)
    sweep(product_rows, costs, operand(f, costs), operand(g, costs), scale, operand(vectors, costs), out)
    return out


def best(costs: Costs, g: Array, k: int) -> tuple[Array, Array]:
    from otframe.geometry.search import best_entries

    values, columns = best_entries(costs, to_host(g).astype(np.float64), k)
    return from_host(values, g), from_host(columns, g)
