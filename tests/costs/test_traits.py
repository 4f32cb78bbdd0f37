import numpy as np
import pytest

import otframe as otf
from otframe.costs import Circle, Euclidean, Power, SqEuclidean


def traits(cost):
    return cost.on_line, cost.separable, cost.metric


class Farthest:
    def __call__(self, x, y):
        return -((x - y) ** 2).sum(-1)


class Taxicab(otf.Cost):
    on_line, separable, metric = "convex", True, True

    def __call__(self, x, y):
        return abs(x - y).sum(-1)


def test_builtin_traits():
    assert traits(SqEuclidean()) == ("convex", True, False)
    assert traits(Euclidean()) == ("convex", False, True)
    assert traits(Power(0.5)) == ("concave", False, True)
    assert traits(Circle(1)) == (None, False, True)


@pytest.mark.parametrize("parent", [SqEuclidean, Taxicab, Circle])
def test_a_new_formula_loses_the_traits(parent):
    overriding = type("Overriding", (parent,), {"__call__": Farthest.__call__})
    x = np.array([[0.0], [1.0]])
    for kind in (overriding, type("Mixed", (Farthest, parent), {}), type("Grandchild", (overriding,), {})):
        assert traits(kind()) == (None, False, False)
        assert otf.solve(otf.Balanced(x, x, kind())).value == -1
    assert traits(type("Renamed", (parent,), {})()) == traits(parent())


def test_an_abstract_base_passes_its_traits_on():
    base = type("Base", (otf.Cost,), {"on_line": "convex"})
    assert type("Child", (base,), {"__call__": Taxicab.__call__})().on_line == "convex"


def test_a_false_trait_opens_the_certificate():
    liar, x = type("Liar", (Farthest, otf.Cost), {"on_line": "convex"}), np.array([[0.0], [1.0]])
    assert otf.solve(otf.Balanced(x, x, liar())).certificate().lower <= -1


def test_a_misspelt_trait_is_refused():
    with pytest.raises(otf.InputError, match="on_line"):
        type("Misspelt", (otf.Cost,), {"on_line": "Convex"})
