"""The same numbers in every form that users hold them."""

import numpy as np
import pandas as pd
import pytest
import torch

import otframe as otf
from tests.helpers import host

X, Y = np.array([[0.0, 1], [2, 1], [5, 3]]), np.array([[1.0, 1], [4, 0], [2, 2]])
A = np.array([1.0, 2, 1])
COSTS = ((X[:, None] - Y) ** 2).sum(-1)


def field_of_records(array):
    records = np.zeros(array.shape, [("flag", "u1"), ("number", "f8")])
    records["number"] = array
    return records["number"]


FORMS = {
    "list": lambda array: array.tolist(),
    "big-endian": lambda array: array.astype(">f8"),
    "big-endian single": lambda array: array.astype(">f4"),
    "half": lambda array: array.astype(np.float16),
    "long double": lambda array: array.astype(np.longdouble),
    "objects": lambda array: array.astype(object),
    "int8": lambda array: array.astype(np.int8),
    "Fortran": np.asfortranarray,
    "unaligned": field_of_records,
    "nothing masked": np.ma.array,
    "matrix": lambda array: array.view(np.matrix) if array.ndim == 2 else array,
    "pandas": lambda array: pd.DataFrame(array) if array.ndim == 2 else pd.Series(array),
    "nullable pandas": lambda array: pd.DataFrame(array).astype("Float64"),
    "bfloat16": lambda array: torch.tensor(array, dtype=torch.bfloat16),
    "torch uint8": lambda array: torch.tensor(array, dtype=torch.uint8),
    "torch view": lambda array: torch.tensor(array.repeat(2, axis=-1))[..., ::2],
    "parameter": lambda array: torch.nn.Parameter(torch.tensor(array)),
}


@pytest.mark.parametrize("epsilon", [0, 1])
@pytest.mark.parametrize("form", FORMS)
def test_the_form_does_not_matter(form, epsilon, backend):
    given = FORMS[form]
    expected = otf.solve(otf.Balanced(A, A, COSTS, epsilon=epsilon))
    for problem in (
        otf.Balanced(otf.Measure(given(X), given(A)), otf.Measure(given(Y), given(A)), epsilon=epsilon),
        otf.Balanced(*(otf.Measure.histogram(given(A)) for _ in "ab"), given(COSTS), epsilon=epsilon),
    ):
        solution = otf.solve(problem, backend=backend)
        assert solution.value.item() == pytest.approx(expected.value, rel=1e-4)
        assert np.allclose((solution.plan @ given(Y)).tolist(), expected.plan @ Y, atol=1e-2)


@pytest.mark.parametrize(
    ("points", "message"),
    [
        (np.ma.array(X, mask=X > 4), "masked"),
        (torch.tensor(X).to_sparse(), "sparse"),
        (X + 1j, "complex"),
        ([[0, 1], [2]], "rectangular"),
        (X.astype(str), "numbers"),
        (None, "numbers"),
        (pd.DataFrame({"x": [0.0, None]}, dtype="Float64"), "NaN|rectangular"),
    ],
)
def test_other_things_are_refused_by_name(points, message):
    with pytest.raises(otf.InputError, match=f"points.*({message})"):
        otf.Measure(points)


def test_stacks_of_rows_multiply_a_plan(on):
    plan, rows = otf.solve(otf.Balanced(on(X), on(Y))).plan, np.arange(24.0).reshape(2, 4, 3)
    assert np.allclose(host(rows @ plan), rows @ np.asarray(plan))
