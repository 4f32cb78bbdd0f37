import pytest

import otframe as otf
from tests.helpers import random_clouds

X, _, Y, _ = random_clouds(12, 9)
each_distance = pytest.mark.parametrize(
    "distance",
    [
        otf.wasserstein,
        otf.sliced_wasserstein,
        otf.gromov_wasserstein,
        otf.subspace_robust_wasserstein,
        otf.flat_norm,
        lambda x, y, **options: otf.LinearOT(x).distances([x, y], **options),
    ],
)


@each_distance
@pytest.mark.parametrize("name", ["solver", "backend", "tol", "max_iter", "init", "on_failure"])
def test_every_option_reaches_solve(distance, name):
    with pytest.raises(otf.OTFrameError, match="nonsense|" + name):
        distance(X, Y, **{name: "nonsense"})


@each_distance
def test_other_keywords_are_refused(distance):
    with pytest.raises(otf.InputError, match="epsilon is not an argument"):
        distance(X, Y, epsilon=0.1)
