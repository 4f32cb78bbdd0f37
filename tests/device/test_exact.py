import pytest

import otframe as otf
from benchmarks.counting import count_work
from tests.helpers import random_clouds


@pytest.mark.parametrize("n", [2, 30])
def test_the_auction_reads_once_in_ten_iterations(n):
    x, _, y, _ = random_clouds(n, n, 2)
    counts = count_work(otf.Balanced(x, y), "auction")
    assert 0 < counts["reads"] <= counts["iterations"] / 10
