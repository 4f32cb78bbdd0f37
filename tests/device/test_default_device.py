"""Faults that only a GPU would show: a tensor made on torch's default device, or a need for float64."""

from contextlib import suppress

import numpy as np
import pytest
import torch

import otframe as otf
from otframe.backends import Place, move
from otframe.testing import Data
from tests.helpers import highs_value, random_clouds, squared_distances
from tests.test_conformance import CASES


def solved_and_used(recipe, solver, data):
    solution = otf.solve(recipe.build(data), solver, max_iter=3, on_failure="ignore")
    for use in (solution.certificate, solution.map, lambda: solution.interpolate(0.5)):
        with suppress(otf.InputError):
            use()
    return solution


@pytest.mark.parametrize(("solver", "recipe"), CASES)
def test_no_tensor_is_made_on_the_default_device(solver, recipe):
    data = move(Data.random(5, 6, 0), Place.of(torch.zeros(1, dtype=torch.float64)))
    data = data._replace(x=data.x.requires_grad_(), y=data.y.requires_grad_())
    with otf.use_kernels(False), torch.device("meta"):
        value = solved_and_used(recipe, solver, data).value
        with suppress(otf.GradientError):
            value.backward()
    assert value.device.type == "cpu"


def test_nor_by_the_search_for_the_best_pairs():
    x, a, y, b = random_clouds(120, 130, 12)
    measures = (otf.Measure(*map(torch.from_numpy, side)) for side in ((x, a), (y, b)))
    problem = otf.Balanced(*measures, lambda u, v: ((u - v) ** 2).sum(-1))
    with otf.use_kernels(False), torch.device("meta"):
        value = otf.solve(problem).value
    assert float(value) == pytest.approx(highs_value(a, b, squared_distances(x, y)))


@pytest.mark.parametrize(("solver", "recipe"), CASES)
def test_no_solver_needs_float64_on_the_device(solver, recipe):
    place = Place.of(np.zeros(1)).toward(otf.Backend("strict", "no_float64", "float32"))
    assert Place.of(solved_and_used(recipe, solver, move(Data.random(5, 6, 0), place)).value) == place
