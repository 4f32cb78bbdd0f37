"""Each row's best entries on the CPU: by a k-d tree where that pays, else by a scan of all pairs."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    from otframe.kernels.tiles import Costs

_LEAST_TREE_ROWS = 200  # fewer searches do not repay building the tree
_LEAST_TREE_COLUMNS = {1: 1_500, 2: 2_400, 3: 6_000, 4: 15_000, 5: 50_000}  # by dimension
_SEARCH_WORK = 3_000  # a search takes about as long as scanning this many entries


def best_entries(
    costs: Costs, g: NDArray[Any], k: int, limits: NDArray[Any] | None = None
) -> tuple[NDArray[np.float64], NDArray[np.int64]]:
    """For each row, the k smallest C_ij − g_j in ascending order, and their columns.

    g_j = −inf excludes column j. A slot with no finite candidate holds +inf and an arbitrary column.
    Values above a row's entry in `limits` are no candidates, which makes the search faster.
    """
    from otframe.kernels import best, threads, tiles

    g = tiles.frozen(g, np.float64)
    values, indices = np.full((costs.rows, k), best.NO_LIMIT), np.full((costs.rows, k), -1, np.int64)
    if limits is not None:
        values[:] = np.minimum(limits, best.NO_LIMIT)[:, None]
    if _suits_tree(costs):
        _search_tree(costs, g, values, indices)
    elif costs.form == tiles.TRANSPOSED_MATRIX:
        threads.over_rows(
            best.scan_transposed, costs.rows, tiles.work_of(costs), costs.left, g, values, indices
        )
    else:
        threads.over_rows(best.scan_rows, costs.rows, tiles.work_of(costs), costs, g, values, indices)
    unfilled = indices < 0
    values[unfilled], indices[unfilled] = np.inf, 0
    return values, indices


def _suits_tree(costs: Costs) -> bool:
    from otframe.kernels.tiles import SQUARES

    convex = costs.form == SQUARES and costs.power >= 0.5
    least_columns = _LEAST_TREE_COLUMNS.get(len(costs.right), np.inf)
    return convex and costs.rows >= _LEAST_TREE_ROWS and costs.columns >= least_columns


def _search_tree(costs: Costs, g: NDArray[Any], values: NDArray[Any], indices: NDArray[Any]) -> None:
    from otframe.kernels import kdtree, threads, tiles

    allowed = np.flatnonzero(g > -np.inf)
    if len(allowed) == 0:
        return
    cells = kdtree.split_into_cells(costs.right.T[allowed])
    cells = cells._replace(order=allowed[cells.order])
    g = g[cells.order]
    planes = kdtree.fit_planes(cells, g, costs.power)
    x, dimension = tiles.frozen(costs.left, np.float64), (0,) * len(costs.right)
    arguments = x, dimension, costs.power, cells, g, planes, values, indices
    threads.over_rows(kdtree.search_rows, costs.rows, costs.rows * _SEARCH_WORK, *arguments)
