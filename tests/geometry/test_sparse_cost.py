import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import otframe as otf
from otframe.geometry import CostMatrix, SparseCost
from tests.helpers import highs_value, host, peak_bytes, textbook_sinkhorn


def random_costs(n, m, seed, density=0.4):
    """Dense and sparse costs, and the marginals of a plan that uses every allowed pair."""
    random = np.random.default_rng(seed)
    allowed = random.random((n, m)) < density
    allowed[0, 0] = True
    costs, plan = random.integers(-1, 4, (n, m)).astype(float), allowed * random.uniform(0.5, 1, (n, m))
    listed = sparse.coo_array((costs[allowed], np.nonzero(allowed)), shape=(n, m))
    return np.where(allowed, costs, np.inf), listed, plan.sum(1) / plan.sum(), plan.sum(0) / plan.sum()


@given(st.integers(1, 9), st.integers(1, 9), st.integers(0, 999))
def check_operations(on, n, m, seed):
    dense, listed, _, _ = random_costs(n, m, seed)
    random = np.random.default_rng(seed)
    f, g = on(random.normal(size=m)), on(random.normal(size=n))
    vectors, rows, columns = (
        on(random.integers(2, size=(n, 2))),
        *(random.integers(k, size=4) for k in (m, n)),
    )
    rows, columns = on(rows, "int64"), on(columns, "int64")
    for operation in (
        lambda costs: costs.softmin(g, 0.1),
        lambda costs: costs._transforms_at(0.1, 0).columns(f),
        lambda costs: costs.kernel_product(f, g, 1.0, vectors),
        lambda costs: costs._kernel_cost(f, g, 1.0),
        lambda costs: costs.cost_product(vectors),
        lambda costs: costs.best(g, min(3, n))[0],
        lambda costs: costs.entries(rows, columns),
        lambda costs: costs.subset(rows, columns).block(slice(1, 4), slice(None)),
    ):
        with np.errstate(all="ignore"):
            found, expected = (
                operation(SparseCost(listed).to(on.backend).T),
                operation(CostMatrix(on(dense)).T),
            )
        assert host(found) == pytest.approx(host(expected))


def test_every_operation_equals_the_dense_one(on):
    check_operations(on)


@given(st.integers(1, 9), st.integers(1, 9), st.integers(0, 999), st.sampled_from([0, 0.5]))
def test_solutions_agree_with_the_dense_problem(n, m, seed, epsilon):
    dense, listed, a, b = random_costs(n, m, seed)
    solution = otf.solve(otf.Balanced(a, b, geometry=SparseCost(listed), epsilon=epsilon))
    general = (
        otf.solve(otf.Balanced(a, b, dense, epsilon=epsilon)).value if epsilon else highs_value(a, b, dense)
    )
    assert solution.value == pytest.approx(general, abs=1e-7)
    assert solution.certificate().gap < 1e-4
    assert not solution.plan.dense()[np.isinf(dense)].any()


@pytest.mark.parametrize("epsilon", [0, 0.5])
def test_every_backend_and_precision(on, epsilon):
    dense, listed, a, b = random_costs(80, 90, 0, density=0.1)
    expected = textbook_sinkhorn(a, b, dense, epsilon)[0] if epsilon else highs_value(a, b, dense)
    for dtype in ("float64", "float32"):
        problem = otf.Balanced(on(a, dtype), on(b, dtype), SparseCost(listed.astype(dtype)), epsilon=epsilon)
        assert float(otf.solve(problem).value) == pytest.approx(expected, abs=1e-5)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("epsilon", [0, 0.5])
def test_the_gradient_in_the_entries_is_the_plan(epsilon):
    _, listed, a, b = random_costs(6, 7, 0)
    values = torch.tensor(listed.data, requires_grad=True)
    matrix = torch.sparse_coo_tensor(np.stack(listed.coords), values, listed.shape)
    solution = otf.solve(otf.Balanced(a, b, SparseCost(matrix), epsilon=epsilon))
    solution.value.backward()
    assert host(values.grad) == pytest.approx(solution.plan.sparse().toarray()[listed.coords])


@pytest.mark.parametrize("epsilon", [0, 0.5])
def test_memory_is_linear_in_the_entries(epsilon):
    n, random = 4000, np.random.default_rng(0)
    columns = np.concatenate([random.permutation(n) for _ in range(5)])
    listed = sparse.coo_array((random.random(5 * n), (np.tile(np.arange(n), 5), columns)))
    problem = otf.Balanced(np.ones(n) / n, np.ones(n) / n, SparseCost(listed), epsilon=epsilon)
    assert otf.solve(problem).certificate().gap < 1e-4
    assert peak_bytes(lambda: otf.solve(problem).certificate()) < n * n


def test_bad_matrices():
    with pytest.raises(otf.InputError, match="with inf at the forbidden pairs"):
        SparseCost(np.eye(2))
    with pytest.raises(otf.InputError, match=r"cost\[1, 0\] is NaN"):
        SparseCost(sparse.csr_array([[1, 0], [np.nan, 1]]))
