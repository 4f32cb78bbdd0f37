import math
import pickle

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import jensenshannon
from scipy.special import kl_div

import otframe as otf
from otframe.backends import namespace
from otframe.divergences import KL, TV, Burg, ChiSquare, Divergence, Hellinger, JensenShannon, Power
from tests.helpers import host

P, Q = np.array([0.2, 0.5, 0.9, 0.1]), np.array([0.4, 0.45, 0.1, 0.7])
BUILTIN = [KL(2), TV(2), Burg(2), ChiSquare(2), Hellinger(2), JensenShannon(2)]
BUILTIN += [Power(gamma, 2) for gamma in (-1, 0, 0.3, 0.7, 1, 1.5, 3)]


class Own(Divergence):
    """A built-in divergence, of which only `phi` is known."""

    def __init__(self, model):
        super().__init__(model.weight)
        self.phi = model.phi

    phi = None


class NaiveKL(Divergence):
    def phi(self, r):
        return r * namespace(r).log(r) - r + 1


@pytest.mark.parametrize(
    ("divergence", "expected"),
    [
        (KL(2), 2 * kl_div(P, Q).sum()),
        (NaiveKL(2), 2 * kl_div(P, Q).sum()),
        (TV(), np.abs(P - Q).sum()),
        (Burg(), kl_div(Q, P).sum()),
        (ChiSquare(), ((P - Q) ** 2 / Q).sum() / 2),
        (Hellinger(), ((P**0.5 - Q**0.5) ** 2).sum()),
        (JensenShannon(), (kl_div(P, (P + Q) / 2) + kl_div(Q, (P + Q) / 2)).sum()),
        (Power(3), (P**3 / Q**2 - 3 * P + 2 * Q).sum() / 6),
        (Power(0.5), 2 * ((P**0.5 - Q**0.5) ** 2).sum()),
        (Power(1 + 1e-12), kl_div(P, Q).sum()),
        (Power(1e-12), kl_div(Q, P).sum()),
    ],
    ids=repr,
)
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_values(divergence, expected, on, dtype):
    found = divergence(on(P, dtype), on(Q, dtype))
    assert host(found).dtype == dtype
    assert float(found) == pytest.approx(expected, rel=1e-10 if dtype == "float64" else 1e-6)


def test_half_of_jensen_shannon_is_the_usual_one():
    p, q = P / P.sum(), Q / Q.sum()
    assert JensenShannon(0.5)(p, q) == pytest.approx(jensenshannon(p, q) ** 2)


@pytest.mark.parametrize(
    ("divergence", "destroyed", "created"),
    [
        (KL(), 1, math.inf),
        (NaiveKL(), 1, math.inf),
        (TV(), 1, 1),
        (Burg(), math.inf, 1),
        (ChiSquare(), 0.5, math.inf),
        (Hellinger(), 1, 1),
        (JensenShannon(), math.log(2), math.log(2)),
        (Power(-1), math.inf, 0.5),
        (Power(0.25), 4, 4 / 3),
        (Power(3), 1 / 3, math.inf),
    ],
    ids=repr,
)
def test_limits_at_zero(divergence, destroyed, created, on):
    for each in (divergence, Own(divergence)):
        assert float(each(on([0, 0, 1]), on([3, 0, 1]))) == pytest.approx(3 * destroyed)
        assert float(each(on([3, 0, 1]), on([0, 0, 1]))) == pytest.approx(3 * created)


def test_ratio_that_overflows():
    assert KL()([1.0], [1e-310]) == pytest.approx(310 * math.log(10) - 1)
    assert Hellinger()([1.0], [1e-310]) == pytest.approx(1)


@pytest.mark.parametrize("divergence", [*BUILTIN, NaiveKL()], ids=repr)
def test_gradients(divergence):
    p, q = (torch.tensor(masses, requires_grad=True) for masses in (P, Q))
    assert torch.autograd.gradcheck(divergence, (p, q))
    p, q = (torch.tensor(masses, requires_grad=True) for masses in ([0.0, 0, 1], [0.0, 1, 2]))
    divergence(p, q).backward()
    assert p.grad.isfinite().all()
    assert not q.grad.isnan().any()


@pytest.mark.parametrize("divergence", BUILTIN, ids=repr)
@given(masses=st.lists(st.tuples(*[st.just(0) | st.floats(1e-6, 10)] * 2), min_size=1, max_size=5))
def test_merging_bins_never_raises_a_divergence(divergence, masses):
    p, q = np.array(masses, float).T
    assert divergence(p, p) == 0
    assert -1e-12 <= divergence([p.sum()], [q.sum()]) <= divergence(p, q) * (1 + 1e-9) + 1e-12


@pytest.mark.parametrize("model", BUILTIN, ids=repr)
@np.errstate(all="ignore")
def test_dual_against_a_search_over_ratios(model, on):
    r = np.r_[0, np.exp(np.linspace(-25, 10, 70_001))]
    f, penalties = np.array([-0.9, -0.2, 0.0, 0.3, 1.9, 7.0]), 2 * model.phi(r)
    for dual in (model._dual(on(f)), Own(model)._dual(on(f))):
        assert host(dual.value(on(f))) == pytest.approx((f[:, None] * r + penalties).min(1), abs=1e-6)
        for epsilon in (0.5, 30):
            best = r[(f[:, None] * r + penalties + epsilon * kl_div(r, 1)).argmin(1)]
            assert np.exp((host(dual.prox(on(f), epsilon)) - f) / epsilon) == pytest.approx(best, 1e-3, 1e-9)


@pytest.mark.parametrize("model", [JensenShannon(), *map(Power, [-2, 0, 0.5, 0.999, 2, 4])], ids=repr)
@pytest.mark.parametrize("epsilon", [1e-7, 1e-2, 1e4])
def test_prox_is_stationary(model, epsilon):
    dual, logs = model._dual(P), np.linspace(-3, 3, 41)
    f = dual.potential(np.exp(logs))
    assert dual.prox(f - epsilon * logs, epsilon) == pytest.approx(f, rel=1e-12, abs=1e-14)


@pytest.mark.parametrize(
    ("phi", "message"),
    [(lambda r: r**2, r"phi\(1\) = 0"), (lambda r: np.log(r) ** 2, "convex"), (lambda r: r - 1, "linear")],
)
def test_a_bad_entropy_is_named(phi, message):
    divergence = Own(KL())
    divergence.phi = phi
    with pytest.raises(otf.InputError, match=message):
        divergence._dual(P)


def test_bad_arguments():
    for call, message in [
        (lambda: TV(0), "weight"),
        (lambda: Power(math.nan), "gamma"),
        (lambda: KL()([1, -1], [1, 1]), r"p\[1\] is negative"),
        (lambda: KL()([1], [1, 1]), "shape"),
    ]:
        with pytest.raises(otf.InputError, match=message):
            call()


def test_pickles():
    assert repr(pickle.loads(pickle.dumps(Power(3, 2)))) == "Power(3, weight=2)"
