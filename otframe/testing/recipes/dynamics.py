from __future__ import annotations

from typing import Any

import numpy as np

from otframe.backends import Array, from_host, namespace
from otframe.measures.measure import Measure
from otframe.problems.dynamic import Dynamic
from otframe.testing.recipe import Data, Recipe


def _blurred(data: Data, growth: float | None = None) -> Dynamic:
    """The first coordinates, blurred onto a grid that is centred on the source."""
    xp, cells = namespace(data.x), from_host(np.linspace(-2, 2, 8), data.x)
    centre = data.a @ data.x[:, 0]

    def on_grid(points: Array, weights: Array) -> Any:
        kernel = 1 / (1 + ((points[:, :1] - centre) / data.unit - cells) ** 2)
        return Measure.grid(weights @ (kernel / xp.sum(kernel, axis=1, keepdims=True)), [cells * data.unit])

    return Dynamic(on_grid(data.x, data.a), on_grid(data.y, data.b), 4, growth=growth and growth * data.unit)


RECIPES = [
    Recipe("dynamic", _blurred, ("matrix_free",), slack=10),
    Recipe("dynamic-growth", lambda data: _blurred(data, 0.7), ("matrix_free",), slack=10),
]
