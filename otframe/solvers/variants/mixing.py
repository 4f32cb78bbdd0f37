"""Convex combinations of the plans that a cutting-plane method has met."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from otframe.backends import Array, HostArray, from_host
from otframe.plans import SparsePlan


def mixed(plans: Sequence[Any], weights: HostArray) -> Any:
    """Σ weights · plans, of SciPy arrays."""
    return sum(weight * plan for weight, plan in zip(weights, plans, strict=True) if weight > 0)


def as_plan(matrix: Any, like: Array) -> SparsePlan:
    """A SciPy array, sent to where `like` is."""
    entries = matrix.tocoo()
    rows, columns = (from_host(indices.astype(np.int64), like) for indices in entries.coords)
    return SparsePlan(rows, columns, from_host(entries.data, like), entries.shape)
