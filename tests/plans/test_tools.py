import numpy as np
import pytest
from scipy.special import logsumexp

import otframe as otf
from tests.helpers import host, random_clouds, squared_distances


def plan(source, target, epsilon=0):
    return otf.solve(otf.Balanced(source, target, epsilon=epsilon), tol=1e-10).plan


@pytest.mark.parametrize("epsilons", [(0, 0), (0, 0.5), (0.5, 0.5)])
def test_gluing_is_the_product_through_the_middle(on, epsilons):
    x, a, y, b = random_clouds(6, 5)
    b = np.r_[0, b[1:] / b[1:].sum()]
    source, middle = otf.Measure(on(x), on(a)), otf.Measure(on(y), on(b))
    first, second = plan(source, middle, epsilons[0]), plan(middle, on(x[:4]), epsilons[1])
    glued, expected = first.glue(second), host(first.dense())[:, 1:] / b[1:] @ host(second.dense())[1:]
    np.testing.assert_allclose(host(glued.dense()), expected, atol=1e-10)
    np.testing.assert_allclose(glued.T.sparse().toarray(), expected.T, atol=1e-10)
    np.testing.assert_allclose(host(glued.marginals[0]), a, atol=1e-9)
    assert isinstance(glued, otf.plans.SparsePlan) == (epsilons == (0, 0))


def test_gluing_needs_a_common_measure():
    x, a, y, _ = random_clouds(6, 5)
    with pytest.raises(otf.InputError, match="5 rows"):
        plan(x, y).glue(plan(x, y))
    with pytest.raises(otf.InputError, match="one measure"):
        plan(y, x).glue(plan(otf.Measure(x, a), y))


def test_permutation_undoes_a_shuffle(on):
    x, order = random_clouds(9, 1)[0], np.random.default_rng(0).permutation(9)
    assert (host(plan(on(x[order]), on(x + 3)).permutation()) == order).all()
    for other in (plan(on(x), on(x), 1), plan(on(x), on(x[1:]))):
        with pytest.raises(otf.InputError, match="not a permutation"):
            other.permutation()


@pytest.mark.parametrize("epsilon", [0, 0.5])
def test_birkhoff_rebuilds_the_plan(on, epsilon):
    x, a, y, _ = random_clouds(6, 6)
    whole = plan(on(x), on(y), epsilon)
    shares, permutations = map(host, whole.birkhoff())
    np.testing.assert_allclose(
        np.tensordot(shares, np.eye(6)[permutations], 1) / 6, host(whole.dense()), atol=1e-9
    )
    assert (np.sort(permutations) == np.arange(6)).all()
    assert len(shares) <= (26 if epsilon else 1)
    with pytest.raises(otf.InputError, match="uniform marginals"):
        plan(otf.Measure(x, a), y).birkhoff()


def test_c_transforms(on):
    x, a, y, b = random_clouds(6, 5)
    costs, f, g = squared_distances(x, y), x[:, 0], np.r_[-np.inf, y[1:, 0]]
    problem = otf.Balanced(otf.Measure(on(x), on(a)), otf.Measure(on(y), on(b)), epsilon=0.3)
    for found, expected in [
        (otf.c_transform(problem, on(g)), -0.3 * logsumexp((g - costs) / 0.3, b=b, axis=1)),
        (otf.c_transform(problem, on(f), onto="target"), -0.3 * logsumexp((f - costs.T) / 0.3, b=a, axis=1)),
        (otf.c_transform(problem, on(g), epsilon=0), (costs - g).min(1)),
        (otf.c_transform(problem, f, onto="target", points=on(y[:2]), epsilon=0), (costs.T - f).min(1)[:2]),
    ]:
        np.testing.assert_allclose(host(found), expected)
    with pytest.raises(otf.InputError, match="5 atoms"):
        otf.c_transform(problem, on(f))
    with pytest.raises(otf.InputError, match="NaN"):
        otf.c_transform(problem, on(g * np.nan))


@pytest.mark.parametrize("epsilon", [0, 0.3])
def test_c_transforms_differentiate(epsilon):
    torch = pytest.importorskip("torch")
    x, _, y, g = (torch.tensor(array, requires_grad=True) for array in random_clouds(3, 4))
    assert torch.autograd.gradcheck(
        lambda x, y, g: otf.c_transform(otf.Balanced(x, y), g, epsilon=epsilon), (x, y, g)
    )
