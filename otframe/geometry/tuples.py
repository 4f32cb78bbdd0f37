"""Tuples of atoms as the columns of a linear program. A key is a position in the flattened tensor."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from otframe.backends import HostArray

if TYPE_CHECKING:
    from scipy.sparse import csc_array


def lowest_tuples(values: HostArray, count: int) -> HostArray:
    """For each atom of each measure, the keys of its `count` lowest entries."""
    found = []
    for axis, size in enumerate(values.shape):
        rows = np.moveaxis(values, axis, 0).reshape(size, -1)
        best = np.argpartition(rows, min(count, rows.shape[1]) - 1, axis=1)[:, :count]
        inner = math.prod(values.shape[axis + 1 :])
        found.append(((best // inner * size + np.arange(size)[:, None]) * inner + best % inner).ravel())
    return np.concatenate(found)


def tuple_incidence(keys: HostArray, shape: tuple[int, ...]) -> csc_array:
    """The matrix that takes masses on these tuples to their marginals, laid end to end."""
    from scipy.sparse import csc_array

    rows = (np.stack(np.unravel_index(keys, shape), axis=1) + np.cumsum([0, *shape[:-1]])).ravel()
    layout = np.ones(len(rows)), rows, np.arange(len(keys) + 1) * len(shape)
    return csc_array(layout, shape=(sum(shape), len(keys)))
