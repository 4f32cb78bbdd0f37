from __future__ import annotations

from otframe.backends import namespace
from otframe.costs import Euclidean
from otframe.geometry import Graph
from otframe.problems.balanced import Balanced
from otframe.testing.recipe import Data, Recipe


def _graph(data: Data) -> Balanced:
    """Every atom is a node. Long edges are dear, so that mass goes by way of other nodes."""
    xp = namespace(data.x)
    nodes = xp.concat([data.x, data.y])
    distances = Euclidean()(nodes[:, None, :], nodes[None, :, :])
    a, b = xp.concat([data.a, 0 * data.b]), xp.concat([0 * data.a, data.b])
    return Balanced(
        a, b, geometry=Graph(distances + distances**2 / data.unit, memory_budget=data.memory_budget)
    )


RECIPES = [Recipe("exact-graph", _graph, degree=1, without=("padding",))]
