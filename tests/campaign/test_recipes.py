"""Every solver on degenerate data. For a long campaign, add `--hypothesis-profile long`."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from otframe.backends import Place, move
from tests.campaign.judge import degenerate_data, judge
from tests.test_conformance import CASES


@pytest.mark.parametrize(("solver", "recipe"), CASES)
@settings(max_examples=settings().max_examples // 5)
@given(data=degenerate_data(), dtype=st.sampled_from(["float64", "float64", "float32"]))
def test_a_right_answer_or_a_clear_error(solver, recipe, data, dtype):
    sent = move(data, Place.of(np.zeros(1, dtype)))
    length = max(abs(data.x).max(), abs(data.y).max(), data.unit)
    if "certificate" not in recipe.without:
        options = {"closes": "closes" not in recipe.without, "slack": recipe.slack}
        judge(lambda: recipe.build(sent), solver, scale=length**recipe.degree, **options)
