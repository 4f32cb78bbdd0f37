import numpy as np
import pytest
import torch
from scipy.stats import energy_distance
from sklearn.gaussian_process.kernels import RBF, Matern

import otframe as otf
from tests.helpers import peak_bytes, random_clouds, squared_distances


def rational(u, v):
    return 1 / (1 + otf.namespace(u).sum((u - v) ** 2, axis=-1))


KERNELS = [
    ({"bandwidth": 0.7}, RBF(0.7)),
    ({"kernel": "laplacian", "bandwidth": 2}, Matern(2, nu=0.5)),
    ({"kernel": "matern"}, Matern(1, nu=1.5)),
    ({"kernel": "matern", "smoothness": 2.5, "bandwidth": 0.5}, Matern(0.5, nu=2.5)),
    ({"kernel": "energy"}, lambda z: -np.sqrt(squared_distances(z, z))),
    ({"kernel": rational}, lambda z: 1 / (1 + squared_distances(z, z))),
]


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize(("options", "gram"), KERNELS)
def test_matches_the_gram_matrix(on, dtype, options, gram):
    x, a, y, b = random_clouds(9, 7, 3)
    signed = np.r_[a, -b]
    expected = signed @ gram(np.vstack([x, y])) @ signed
    source, target = otf.Measure(on(x, dtype), on(a, dtype)), otf.Measure(on(y, dtype), on(b, dtype))
    found = otf.mmd(source, target, **options)
    assert found.dtype == source.weights.dtype
    assert float(found) ** 2 == pytest.approx(expected, rel=1e-5 if dtype == "float32" else 1e-12)
    assert float(otf.mmd(source, target, squared=True, **options)) == pytest.approx(expected, rel=1e-5)
    assert float(otf.mmd(source, source, **options)) < 1e-7


def test_energy_on_the_line_is_scipys(backend):
    x, y = np.random.default_rng(0).normal(size=(2, 2500))
    x, y = (x, y) if backend == "numpy" else (x[:50], y[:50])
    assert otf.mmd(x, y, "energy", backend=backend) == pytest.approx(energy_distance(x, y))


@pytest.mark.parametrize("kernels", [True, False])
@pytest.mark.parametrize("options", [options for options, _ in KERNELS])
def test_gradcheck(options, kernels):
    def value(x, a, y, b):
        return otf.mmd(otf.Measure(x, a), otf.Measure(y, b), **options)

    with otf.use_kernels(kernels):
        inputs = [torch.tensor(array, requires_grad=True) for array in random_clouds(4, 3)]
        assert torch.autograd.gradcheck(value, inputs, eps=5e-7, fast_mode=True)


def test_a_kernels_own_parameter_has_a_gradient():
    x, _, y, _ = map(torch.tensor, random_clouds(4, 3))
    width = torch.tensor(0.8, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(lambda s: otf.mmd(x, y, lambda u, v: rational(u / s, v / s)), [width])


@pytest.mark.parametrize("kernel", ["gaussian", rational])
def test_memory_is_linear(kernel):
    x, _, y, _ = random_clouds(2500, 2500)
    otf.mmd(x[:3], y[:3], kernel)
    assert peak_bytes(lambda: otf.mmd(x, y, kernel)) < 2500**2 * 8 / 5


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kernel": "cubic"}, "kernel must be"),
        ({"kernel": "energy", "bandwidth": 2}, "takes no bandwidth"),
        ({"smoothness": 1.5}, "only to kernel"),
        ({"kernel": "matern", "smoothness": 2}, "0.5, 1.5 or 2.5"),
        ({"bandwidth": 0}, "bandwidth must be"),
        ({"kernel": otf.costs.Euclidean()}, "positive definite"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(otf.InputError, match=message):
        otf.mmd([0.0, 1.0], [2.0], **options)


def test_only_energy_needs_equal_masses():
    light, heavy = otf.Measure([0.0], [1.0]), otf.Measure([0.0], [3.0])
    assert otf.mmd(light, heavy) == pytest.approx(2)
    with pytest.raises(otf.InputError, match="equal masses"):
        otf.mmd(light, heavy, "energy")
