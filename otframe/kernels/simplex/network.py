"""A minimum-cost flow problem whose arcs and costs may change while its basis is kept."""

from __future__ import annotations

import math

import numpy as np

from otframe.kernels.simplex.locality import depth_first_numbers, inverse, renumbered, renumbered_ends
from otframe.kernels.simplex.passes import charge_root_arcs, lay_out_arcs, list_arcs, tally
from otframe.kernels.simplex.pivots import PAUSED, PRECISION, SETTLED, UNBOUNDED, run_pivots
from otframe.kernels.simplex.tree import NODE, Array, empty_tree, hang_from_root, plant_star

_PIVOTS_A_RUN = 100_000
_SPELLS_A_RUN = 16
_SPELL = 40  # the work between renumberings, for each arc
_SHORTEST_SPELL = 3_000_000
_GOLDEN = (math.sqrt(5) - 1) / 2  # the stride that spreads things most evenly
_CACHED = 30_000  # nodes, up to which their potentials can be read in any order
_BATCH = 256  # past that, this many neighbouring arcs are priced together
_SMALL = 2_000  # nodes, up to which a gradual penalty gains nothing
_OUT_OF_SCALE = 1e4


class FlowNetwork:
    """Minimise Σ cost·flow over flows ≥ 0 on arcs of unlimited capacity, given each node's net supply.

    The dual constraints read `potential[tail] - potential[head] <= cost`. To solve on fixed arcs:

        network = FlowNetwork(supplies)
        network.set_arcs(tails, heads, costs)
        network.run()
        while not (network.stranded or (network.settled and not network.unplaced)):
            if network.settled:
                network.raise_penalty()
            network.run()

    Supply that is not yet placed passes through an extra root node, and pays a `penalty` beyond the
    difference of the guessed potentials. A low penalty keeps the potentials near the guess and the subtrees
    small; it is raised until the root carries nothing, and then leaves no trace in the potentials.

    `supplies` are int64 that sum to zero, the positive ones to at most 2⁶¹. Without a first `penalty`, one
    is chosen from the first arcs' costs.
    """

    def __init__(self, supplies: Array, guess: Array | None = None, penalty: float | None = None) -> None:
        self.supplies = supplies
        self.penalty = penalty or 0.0
        #: Whether the last run found no arc that improves, at the present penalty.
        self.settled = False
        #: The largest magnitude of a cost so far.
        self.largest_cost = 0.0
        #: The mean magnitude of the cost that the flow pays.
        self.mean_cost = 0.0
        self._root = root = len(supplies)
        self._guess = np.zeros(root) if guess is None else guess
        self._largest_guess = 0.0 if guess is None else float(np.abs(guess).max())
        self._largest_potential = 0.0
        self._growth = 1.0
        self._tree = empty_tree(root + 1)
        #: The supply that goes to the root and not to a demand.
        self.unplaced: int = plant_star(self._tree, supplies)
        self._unplaced_at_last_raise = -1

    @property
    def potentials(self) -> Array:
        """Valid until the next run."""
        return self._tree.potential[:-1]

    @property
    def tolerance(self) -> float:
        """An arc improves the flow if its reduced cost is below minus this."""
        return PRECISION * self._largest_potential

    @property
    def stranded(self) -> bool:
        """Whether the present arcs are proved unable to carry the unplaced supply."""
        return self.settled and self.unplaced > 0 and self.penalty >= self._sufficient_penalty()

    def stranded_nodes(self) -> Array:
        """Once `stranded`: the mask of a set that no arc leaves, and whose net supply is `unplaced`."""
        return self.potentials > -self._sufficient_penalty() / 2

    def basis(self) -> tuple[Array, Array, Array]:
        """The tails, heads and flows of the tree's arcs. Some may be empty; no other arc carries flow."""
        arcs = self._tree_arcs()
        return arcs[0], arcs[1], arcs[2]

    def set_arcs(self, tails: Array, heads: Array, costs: Array) -> None:
        """Replace the arcs that may enter, of costs within ±1e280. Those of the basis stay until they leave it."""
        count = len(costs) + self._root
        batch = _BATCH if self._root > _CACHED else 1
        stride = int(_GOLDEN * (count // batch)) or 1
        while math.gcd(stride, count // batch) > 1:
            stride += 1
        self._ends, self._costs = np.empty((2, count), NODE), np.empty(count)
        self._note(lay_out_arcs((tails, heads, costs), self.supplies, batch, stride, self._ends, self._costs))
        if not self.penalty:
            typical = float(np.median(np.abs(costs))) if self._root > _SMALL and len(costs) else 0.0
            self.penalty = 2 * typical or self._sufficient_penalty()

    def recost_basis(self, costs: Array) -> None:
        """Give new finite costs to the arcs of `basis()`, in its order. `set_arcs` does so for the rest."""
        self._tree.cost[self._tree_arcs()[3]] = costs
        self._note(float(np.abs(costs).max(initial=0.0)))

    def run(self, budget: int | None = None) -> int:
        """Pivot at the present penalty, at most `budget` times and briefly. Returns how many times."""
        # Once all is placed the root is closed, so that it stays placed whatever the costs become.
        penalty = self.penalty if self.unplaced else math.inf
        charge_root_arcs(self._tree, self._ends, self._costs, self._guess, penalty)
        outcome, pivots = self._pivot(_PIVOTS_A_RUN if budget is None else min(budget, _PIVOTS_A_RUN))
        self.settled = outcome == SETTLED
        self.unplaced, self.mean_cost = tally(self._tree)
        if outcome == UNBOUNDED and penalty >= self._sufficient_penalty():
            raise ValueError("The arcs contain a cycle of negative cost, so the flow has no minimum.")
        if outcome == UNBOUNDED:  # the cycle may pass through the root
            self.raise_penalty()
        return pivots

    def raise_penalty(self, factor: float = 2.0) -> None:
        """Raise it by a factor, which grows quickly while raising places nothing."""
        stuck = self.unplaced == self._unplaced_at_last_raise
        self._growth = min(self._growth**2, 1e16) if stuck else factor
        self._unplaced_at_last_raise = self.unplaced
        self.penalty = min(self.penalty * self._growth, self._sufficient_penalty())
        self.settled = False

    def write_off(self) -> None:
        """Forget the unplaced supply and the unmet demand, as when they are rounding errors."""
        tops = self._tree.parent == self._root
        self._tree.upward[tops], self._tree.flow[tops] = True, 0
        self.unplaced, self.settled = 0, False

    def forget_guess(self) -> None:
        self._guess, self._largest_guess, self.settled = np.zeros(self._root), 0.0, False

    def restore_precision(self, dust: int) -> bool:
        """Once all is placed, remove what makes the potentials dwarf the costs paid. True if it found any.

        The causes are a wild guess, and flows of at most `dust` (rounding errors of the supplies) that are
        forced over huge arcs. Empty huge arcs need nothing: they lose to the arcs to the root.
        """
        tree = self._tree
        limit = _OUT_OF_SCALE * self.mean_cost
        if self._largest_potential <= limit:
            return False
        tails, heads, flows, nodes = self._tree_arcs()
        least_supply = np.minimum(np.abs(self.supplies[tails]), np.abs(self.supplies[heads]))
        dusty = nodes[
            (flows > 0) & (flows <= np.minimum(dust, least_supply // 16)) & (tree.cost[nodes] > limit)
        ]
        for node in dusty:
            hang_from_root(tree, node)
        wild = self._largest_guess > limit
        if wild:
            self.forget_guess()
        self.settled = not (wild or len(dusty))
        return not self.settled

    def _pivot(self, budget: int) -> tuple[int, int]:
        """Pivot in spells, renumbering the nodes between them. Returns why it stopped, and the count."""
        tree, ends, numbers, total = self._tree, self._ends, None, 0
        work = max(_SPELL * len(self._costs), _SHORTEST_SPELL)
        for spell in range(_SPELLS_A_RUN):
            if spell:  # in copies, so that Ctrl-C leaves the network whole
                fresh = depth_first_numbers(tree)
                tree, ends = renumbered(tree, fresh), renumbered_ends(ends, fresh)
                numbers = fresh if numbers is None else fresh[numbers]
            outcome, pivots, self._largest_potential = run_pivots(
                tree, ends, self._costs, budget - total, work
            )
            total += pivots
            if outcome != PAUSED or total == budget:
                break
        if numbers is not None:
            self._tree = renumbered(tree, inverse(numbers))
        return outcome, total

    def _tree_arcs(self) -> Array:
        arcs = np.empty((4, self._root), np.int64)
        return arcs[:, : list_arcs(self._tree, arcs)]

    def _note(self, largest_cost: float) -> None:
        self.largest_cost = max(self.largest_cost, largest_cost)
        self.settled = False

    def _sufficient_penalty(self) -> float:
        """Several times what any path can cost."""
        return 4 * (self._root * self.largest_cost + self._largest_guess) or 1.0
