import pytest

import otframe as otf
from otframe.solvers.registry import registered
from otframe.testing import check_solver, recipes_for

SOLVERS = sorted(
    name for name, solver in registered().items() if type(solver).__module__.startswith("otframe.")
)
CASES = [
    pytest.param(name, recipe, id=f"{name}-{recipe.name}") for name in SOLVERS for recipe in recipes_for(name)
]


def test_every_solver_is_covered():
    assert {case.values[0] for case in CASES} == set(SOLVERS)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize(("solver", "recipe"), CASES)
def test_conformance(solver, recipe, on, dtype):
    examples = {"numpy": 4, "strict": 1}.get(on.name, 2)
    check_solver(solver, [recipe], backend=otf.Backend(on.name, on.device, dtype), examples=examples)
