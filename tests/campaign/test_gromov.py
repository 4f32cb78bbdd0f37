"""Gromov-Wasserstein on degenerate spaces, with each loss and each rule for the marginals."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

import otframe as otf
from otframe.divergences import KL
from tests.campaign.judge import degenerate_data, judge
from tests.helpers import squared_distances

MARGINS = {
    "balanced": lambda scale: {},
    "partial": lambda scale: {"mass": 0.6},
    "unbalanced": lambda scale: {"penalty": KL(scale)},
    "one-sided": lambda scale: {"penalty": (KL(scale), None)},
    "semi-relaxed": lambda scale: {"penalty": (None, 0)},
}


@settings(max_examples=settings().max_examples // 2)
@given(
    data=degenerate_data(),
    margins=st.sampled_from(list(MARGINS)),
    form=st.sampled_from(["points", "factors", "directed", "absolute"]),
    blur=st.sampled_from([0, 0.1]),
    dtype=st.sampled_from(["float64", "float64", "float32"]),
)
def test_a_right_answer_or_a_clear_error(data, margins, form, blur, dtype):
    degree = {"factors": 4, "absolute": 1}.get(form, 2)

    def space(points, weights):
        if form == "directed":
            matrix = np.sqrt(squared_distances(points, points)) + np.maximum(points[:, :1] - points[:, 0], 0)
            return otf.Space(weights.astype(dtype), matrix.astype(dtype))
        measure = otf.Measure(points.astype(dtype), weights.astype(dtype))
        return otf.Space(measure, otf.costs.SqEuclidean() if form == "factors" else None)

    def declare():
        loss, unit = (lambda u, v: abs(u - v)) if form == "absolute" else None, data.unit**degree
        spaces = space(data.x, data.a), space(data.y, data.b)
        return otf.GromovWasserstein(*spaces, loss=loss, epsilon=blur * unit, **MARGINS[margins](unit))

    solver = (otf.solvers.GromovSinkhorn if blur else otf.solvers.GromovConditionalGradient)(restarts=1)
    length = max(abs(data.x).max(), abs(data.y).max(), data.unit)
    judge(declare, solver, scale=(3 * length) ** degree, closes=False)
