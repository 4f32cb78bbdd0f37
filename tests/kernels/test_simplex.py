import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.optimize import linprog

from otframe.kernels.simplex import FlowNetwork


def random_graph(seed, nodes, arcs, ties):
    random = np.random.default_rng(seed)
    tails, heads = random.integers(nodes, size=(2, arcs))
    lengths = random.integers(3, size=arcs).astype(float) if ties else random.random(arcs)
    heights = random.integers(-3, 4, size=nodes)  # makes costs negative, but no cycle
    supplies = random.integers(-3, 4, size=nodes)
    supplies[0] -= supplies.sum()
    return supplies, tails, heads, lengths + heights[tails] - heights[heads]


def solve(network):
    pivots = network.run()
    while not (network.stranded or (network.settled and not network.unplaced)):
        if network.settled:
            network.raise_penalty()
        pivots += network.run()
    return pivots


def highs(supplies, tails, heads, costs):
    arcs, shape = np.arange(len(costs)), (len(supplies), len(costs))
    leaving, entering = (sparse.coo_array((np.ones(len(arcs)), (end, arcs)), shape) for end in (tails, heads))
    return linprog(costs, A_eq=leaving - entering, b_eq=supplies)


def cheapest_costs(network, tails, heads, costs):
    table = np.full((len(network.supplies),) * 2, np.inf)
    np.minimum.at(table, (tails, heads), costs)
    return table[network.basis()[:2]]


def assert_optimal(network, supplies, tails, heads, costs):
    optimum = highs(supplies, tails, heads, costs).fun
    out, into, flows = network.basis()
    assert (flows >= 0).all()
    assert (
        np.bincount(out, flows, len(supplies)) - np.bincount(into, flows, len(supplies)) == supplies
    ).all()
    assert flows @ cheapest_costs(network, tails, heads, costs) == pytest.approx(optimum, abs=1e-9)
    assert network.potentials @ supplies == pytest.approx(optimum, abs=1e-9)
    assert (network.potentials[tails] - network.potentials[heads] <= costs + 1e-12).all()


@settings(max_examples=150, deadline=None, derandomize=True)
@given(
    st.integers(0, 10**6), st.integers(2, 30), st.integers(1, 8), st.booleans(), st.sampled_from([None, 0.01])
)
def test_agrees_with_highs_or_finds_a_cut(seed, nodes, degree, ties, penalty):
    supplies, tails, heads, costs = random_graph(seed, nodes, degree * nodes, ties)
    network = FlowNetwork(supplies, penalty=penalty)
    network.set_arcs(tails, heads, costs)
    solve(network)
    if network.unplaced:
        inside = network.stranded_nodes()
        assert not (inside[tails] & ~inside[heads]).any()
        assert supplies[inside].sum() == network.unplaced
    else:
        assert_optimal(network, supplies, tails, heads, costs)


def test_goes_on_one_pivot_at_a_time():
    supplies, *arcs = random_graph(0, 20, 300, ties=True)
    network = FlowNetwork(supplies)
    network.set_arcs(*arcs)
    while not network.settled:
        assert network.run(1) <= 1
    assert_optimal(network, supplies, *arcs)


def test_keeps_its_basis_when_the_costs_change():
    supplies, tails, heads, costs = random_graph(1, 40, 800, ties=False)
    network = FlowNetwork(supplies)
    network.set_arcs(tails, heads, costs)
    from_scratch = solve(network)
    costs = costs + 0.05 * np.random.default_rng(2).random(len(costs))
    network.recost_basis(cheapest_costs(network, tails, heads, costs))
    network.set_arcs(tails, heads, costs)
    assert solve(network) < from_scratch / 2
    assert_optimal(network, supplies, tails, heads, costs)


def test_refuses_a_negative_cycle():
    network = FlowNetwork(np.array([1, -1]))
    network.set_arcs(np.array([0, 1]), np.array([1, 0]), np.array([1.0, -2.0]))
    with pytest.raises(ValueError, match="negative cost"):
        solve(network)


@pytest.mark.parametrize("batch", [7, 20, 1000])
def test_arcs_laid_out_in_batches_are_all_there(batch, monkeypatch):
    monkeypatch.setattr("otframe.kernels.simplex.network._CACHED", 0)
    monkeypatch.setattr("otframe.kernels.simplex.network._BATCH", batch)
    supplies, *arcs = random_graph(0, 20, 300, ties=False)
    network = FlowNetwork(supplies)
    network.set_arcs(*arcs)
    assert np.isin(arcs[2], network._costs).all()
    solve(network)
    assert_optimal(network, supplies, *arcs)
