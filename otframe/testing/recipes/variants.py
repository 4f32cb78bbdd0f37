from __future__ import annotations

from otframe.backends import Array, from_host, namespace
from otframe.gauges import KyFan
from otframe.measures.continuous import Density
from otframe.problems.balanced import Balanced
from otframe.problems.inverse import Inverse
from otframe.problems.quantization import Quantization
from otframe.problems.robust import Robust
from otframe.problems.spectral import Spectral
from otframe.problems.weak import Weak
from otframe.testing.recipe import Data, Recipe


def _robust(data: Data, p: float) -> Robust:
    xp = namespace(data.x)
    candidates = xp.concat([data.x, data.y])
    losses = xp.sum((candidates - data.a @ data.x) ** 2, axis=1)
    return Robust(data.measures[0], losses, candidates, radius=0.4 * data.unit, p=p)


def _inverse(data: Data, epsilon: float) -> Inverse:
    xp = namespace(data.x)

    def with_ends(points: Array, weights: Array) -> tuple[Array, Array]:
        """Two more atoms, so that there is something to learn even from a single one."""
        ends = xp.asarray([[1.0, 0.5], [-1.0, 0.0]], dtype=points.dtype, device=points.device)
        return xp.concat([points / data.unit, ends]), xp.concat([weights, xp.ones_like(ends[:, 0]) / 4])

    (x, a), (y, b) = with_ends(data.x, data.a), with_ends(data.y, data.b)
    plan = a[:, None] * b * xp.exp(-xp.sum(xp.abs(x[:, None, :] - y[None, :, :]), axis=-1))
    return Inverse(plan, points=(x, y), epsilon=epsilon, l1=1e-3)


def _from_density(data: Data, epsilon: float) -> Balanced:
    values = from_host([[1.0, 0.0, 2.0], [3.0, 0.0, 1.0]], data.y)
    axes = [from_host(centres, data.y) * data.unit for centres in ([0.0, 0.5], [-0.5, 0.0, 0.5])]
    return Balanced(Density(values, axes).normalized(), data.measures[1], epsilon=epsilon * data.unit**2)


_FIXED = ("matrix_free", "translation", "scaling", "gradient")

RECIPES = [
    Recipe("laguerre", lambda data: _from_density(data, 0), without=("matrix_free", "translation")),
    Recipe("sampled", lambda data: _from_density(data, 0.1), without=(*_FIXED, "closes"), slack=1000),
    Recipe(
        "quantization",
        lambda data: Quantization(data.measures[0], 2),
        without=("matrix_free", "closes", "permutation"),
    ),
    Recipe("ky-fan", lambda data: Spectral(*data.measures, gauge=KyFan(1)), without=("matrix_free",)),
    Recipe("barycentric-weak", lambda data: Weak(*data.measures), without=("matrix_free",)),
    Recipe("robust", lambda data: _robust(data, 2), without=("matrix_free", "padding")),
    Recipe("inverse-exact", lambda data: _inverse(data, 0), without=_FIXED, degree=0),
    Recipe("inverse-entropic", lambda data: _inverse(data, 0.5), without=_FIXED, degree=0),
]
