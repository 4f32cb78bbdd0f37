import numpy as np
import pytest
from scipy.optimize import linprog

import otframe as otf
from tests.helpers import random_clouds, squared_distances


@pytest.mark.parametrize("bound", [0.3, 1.0])
def test_matches_the_supremum_over_test_functions(on, bound):
    x, a, y, b = random_clouds(5, 4)
    points, eye = np.vstack([x, y]), np.eye(9)
    slopes = (eye[:, None] - eye[None]).reshape(-1, 9)
    distances = np.sqrt(squared_distances(points, points)).ravel()
    expected = -linprog(np.r_[-a, 2 * b], slopes, distances, bounds=(-bound, bound)).fun
    found = otf.flat_norm(otf.Measure(on(x), on(a)), otf.Measure(on(y), on(2 * b)), bound=bound)
    assert float(found) == pytest.approx(expected)
