"""Each row's best entries on the CPU: by a k-d tree where that pays, else by a scan of all pairs."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from otframe.backends import HostArray

if TYPE_CHECKING:
    from otframe.kernels.tiles import Costs

_LEAST_TREE_ROWS = 200  # fewer searches do not repay building the tree
_LEAST_TREE_COLUMNS = {1: 600, 2: 1_000, 3: 2_500, 4: 4_000, 5: 6_000, 6: 15_000, 7: 40_000}  # by dimension
_STRIP, _LEAST_STRIP_ROWS = 2**21, 32  # the entries and rows of one matrix product
_SEARCH_WORK = 2_000  # a search takes about as long as scanning this many entries


def best_entries(
    costs: Costs, g: HostArray, k: int, limits: HostArray | None = None, *, order: HostArray | None = None
) -> tuple[HostArray, HostArray]:
    """For each row, the k smallest C_ij − g_j in ascending order, and their columns.

    g_j = −inf excludes column j. A slot with no finite candidate holds +inf and an arbitrary column.
    Values above a row's entry in `limits` are no candidates, which makes the search faster. So does the
    `order` of the columns in a k-d tree, if it is at hand.
    """
    from otframe.kernels import best, products, tiles

    g = tiles.frozen(g, np.float64)
    values, indices = np.empty((costs.rows, k)), np.empty((costs.rows, k), np.int64)
    values[:] = best.NO_LIMIT if limits is None else np.minimum(limits, best.NO_LIMIT)[:, None]
    indices.fill(-1)
    if suits_tree(costs):
        _search_tree(costs, g, order, values, indices)
    elif products.suits_products(costs):
        expansion, height = products.Expansion(costs), max(_LEAST_STRIP_ROWS, _STRIP // costs.columns)
        for rows in (slice(top, top + height) for top in range(0, costs.rows, height)):
            _scan(tiles.matrix_costs(expansion.rows(rows)), g, values[rows], indices[rows])
    else:
        _scan(costs, g, values, indices)
    unfilled = indices < 0
    values[unfilled], indices[unfilled] = np.inf, 0
    return values, indices


def suits_tree(costs: Costs) -> bool:
    from otframe.kernels.tiles import SQUARES

    convex = costs.form == SQUARES and costs.power >= 0.5
    least_columns = _LEAST_TREE_COLUMNS.get(len(costs.right), np.inf)
    return convex and costs.rows >= _LEAST_TREE_ROWS and costs.columns >= least_columns


def _scan(costs: Costs, g: HostArray, values: HostArray, indices: HostArray) -> None:
    from otframe.kernels import best, lanes, threads, tiles

    rows, work = costs.rows, tiles.work_of(costs)
    if costs.form == tiles.TRANSPOSED_MATRIX:
        threads.over_rows(best.scan_transposed, rows, work, costs.left, g, values, indices)
    else:
        padded = np.concatenate([g, [-np.inf] * (-len(g) % lanes.WIDTH)])
        threads.over_rows(best.scan_rows, rows, work, costs, padded, values, indices)


def _search_tree(
    costs: Costs, g: HostArray, order: HostArray | None, values: HostArray, indices: HostArray
) -> None:
    from otframe.kernels import kdtree, lanes, nearest, threads, tiles

    (allowed,) = (g > -np.inf).nonzero()
    if len(allowed) == 0:
        return
    if order is None or len(allowed) < len(g):
        order = allowed[kdtree.split_into_cells(costs.right.T[allowed], lanes.WIDTH).order]
    index = nearest.build_index(tiles.frozen(costs.right, np.float64), g, order, costs.power)
    arguments = tiles.frozen(costs.left, np.float64), costs.power, index, values, indices
    threads.over_rows(nearest.search_rows, costs.rows, costs.rows * _SEARCH_WORK, *arguments)
