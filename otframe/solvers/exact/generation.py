"""Column generation: pivot on a few candidate pairs, and search all the others for better ones."""

from __future__ import annotations

import math

import numpy as np

from otframe.backends import HostArray
from otframe.solvers.exact.candidates import (
    LARGEST_COST,
    Candidates,
    clipped,
    distinct,
    pairs_by_columns,
    pairs_by_rows,
    require_unclipped,
)
from otframe.solvers.exact.host_costs import HostCosts
from otframe.solvers.exact.units import Units

_FIRST = 8  # candidates that each atom picks at first
_FIRST_IF_FEW, _FIRST_IF_DEAR = 12, 24  # where candidates cost less than further searches
_FEW_ATOMS = 2_000
_LATER = 6  # candidates picked in a search; this grows when searches drag on
_WIDEST = 64
_KEPT = 2  # searches' worth of candidates, past which the worst are dropped
_PENALTY = 0.5  # the first penalty, in typical gaps between an atom's best and last candidate
_AIM = 4.0  # a raise of the penalty should leave this many times less unplaced
_FEW_IMPROVABLE = 0.02
_PRECISE = 1e-9  # the most that the simplex's tolerance may be, beside the mean cost paid
_TIE = 2.0**-44  # a gap this small beside the potentials is their rounding


class ColumnGeneration:
    """One transport problem with positive supplies and demands.

    `f` is a guess of the row potentials. A `rough` solve stops once few atoms can improve.
    """

    def __init__(
        self, costs: HostCosts, units: Units, f: HostArray | None = None, *, rough: bool = False
    ) -> None:
        from otframe.kernels.simplex import FlowNetwork

        self.done = False
        #: If the problem proves infeasible: a mask of rows, then columns, with more supply than can leave.
        self.blocked: HostArray | None = None
        self._costs, self._dust, self._rough = costs, units.dust, rough
        self._searches = 0
        self._centre: HostArray | None = None  # potentials that are already taken out of the prices
        self._last_stage: tuple[int, float] | None = None
        supplies = np.concatenate([units.supply, -units.demand])
        pairs = costs.few_pairs() if f is None else None
        self._complete = pairs is not None
        if pairs is not None:
            candidates, self.network = Candidates.of(costs, pairs), FlowNetwork(supplies)
        else:
            candidates, guess, penalty = _seed(costs, np.zeros(costs.shape[0]) if f is None else f)
            self.network = FlowNetwork(supplies, guess, penalty)
        self._use(candidates)

    def potentials(self) -> tuple[HostArray, HostArray]:
        potentials, n = self.network.potentials, self._costs.shape[0]
        potentials = potentials if self._centre is None else potentials + self._centre
        return potentials[:n] + self._candidates.offset, -potentials[n:]

    def flows(self) -> tuple[HostArray, HostArray, HostArray]:
        """The rows, columns and units of the pairs in the basis. Some may be empty."""
        rows, heads, flows = self.network.basis()
        return rows, heads - self._costs.shape[0], flows

    def step(self, budget: int | None) -> int:
        """Pivot briefly, at most `budget` times, and decide what comes next. Returns the pivots made."""
        network = self.network
        pivots = network.run(budget)
        if not network.settled:
            return pivots
        if not network.unplaced:
            if not network.restore_precision(self._dust):
                self.done = self._search() <= (_FEW_IMPROVABLE if self._rough else 0)
                if self.done and not self._rough:
                    self._require_no_clipping()
                    if self._centre is None and network.tolerance > _PRECISE * network.mean_cost > 0:
                        self._recentre()
        elif network.stranded:
            self._escape()
        else:
            self._press()
        return pivots

    def recost(self, costs: HostCosts) -> bool:
        """Go on from the present basis with other costs. False if they forbid one of its pairs."""
        (rows, columns, _), pairs = self.flows(), costs.few_pairs()
        candidates = Candidates.of(costs, self._candidates.pairs if pairs is None else pairs)
        basis = Candidates.of(costs, rows * costs.shape[1] + columns, candidates.offset)
        if len(basis.pairs) < len(rows):
            return False
        self._costs, self._searches, self._centre, self.done = costs, 0, None, False
        self._complete = pairs is not None
        self.network.recost_basis(basis.prices)
        self._use(candidates)
        return True

    def _recentre(self) -> None:
        """Go on with the reduced costs, since a light atom's huge potential has taken the digits of the others."""
        network, (rows, columns, _) = self.network, self.flows()
        self._centre, self.done = network.potentials - _middle(network.potentials), False
        network.recost_basis(self._priced(rows * self._costs.shape[1] + columns).prices)
        network.forget_guess()
        self._use(self._priced(self._candidates.pairs))

    def _priced(self, pairs: HostArray) -> Candidates:
        found = Candidates.of(self._costs, pairs, self._candidates.offset)
        return found if self._centre is None else found._replace(prices=found.reduced_costs(self._centre))

    @property
    def _width(self) -> int:
        return int(min(_LATER * 1.2 ** min(max(self._searches - 4, 0), _WIDEST), _WIDEST))

    def _search(self) -> float:
        """Add the pairs that would improve the flow. Returns the share of the longer side that has one."""
        if self._complete:
            return 0.0
        self._searches += 1
        costs, (f, g), tolerance = self._costs, self.potentials(), self.network.tolerance

        def by_rows() -> HostArray:
            return pairs_by_rows(costs, g, self._width, f - tolerance / 2)[0]

        def by_columns() -> HostArray:
            return pairs_by_columns(costs, f, self._width, g - tolerance / 2)[0]

        tall = len(f) >= len(g)
        found = self._priced(by_rows() if tall else by_columns())
        # The search rounds differently from the simplex, whose own arithmetic must have the last word.
        improving = found.reduced_costs(self.network.potentials) < -tolerance
        share = len(distinct((found.tails if tall else found.heads)[improving])) / max(costs.shape)
        if share > _FEW_IMPROVABLE:
            self._add(found.pairs, by_columns() if tall else by_rows())
        elif share:
            self._add(found.pairs)
        return share

    def _press(self) -> None:
        """Raise the penalty by what should place most of the rest, going by what the last raise did."""
        network, growth = self.network, _AIM
        if self._last_stage is not None:
            unplaced, penalty = self._last_stage
            fall, rise = math.log(unplaced / network.unplaced), math.log(network.penalty / penalty)
            # A search costs more than pivots do, so it waits until raising the penalty stops helping.
            if fall < rise / 2:
                self._search()
            growth = _AIM ** min(max(rise / max(fall, 1e-3), 0.3), 2.5)
        self._last_stage = network.unplaced, network.penalty
        network.raise_penalty(growth)

    def _require_no_clipping(self) -> None:
        if self.network.largest_cost + abs(self._candidates.offset) > LARGEST_COST / 2:
            rows, columns, flows = self.flows()
            require_unclipped(self._costs.entries(rows[flows > 0], columns[flows > 0]))

    def _escape(self) -> None:
        """The candidates cannot place all the supply: find pairs that lead out, or prove there are none."""
        inside, n = self.network.stranded_nodes(), self._costs.shape[0]
        if not self._complete:
            g, limits = np.where(inside[n:], -np.inf, 0.0), np.where(inside[:n], np.inf, -np.inf)
            exits = pairs_by_rows(self._costs, g, self._width, limits)[0]
            if len(exits):
                self._search()
                self._add(exits)
                return
        # Rounding in the weights cannot explain atoms that have no partner at all.
        if self.network.unplaced <= self._dust and inside[n:].any() and not inside[:n].all():
            self.network.write_off()
        else:
            self.blocked, self.done = inside, True

    def _add(self, *pairs: HostArray) -> None:
        kept, most = self._candidates.pairs, _KEPT * self._width * sum(self._costs.shape)
        if len(kept) > most:
            reduced = self._candidates.reduced_costs(self.network.potentials)
            kept = kept[reduced <= max(np.partition(reduced, most)[most], self.network.tolerance)]
        self._use(self._priced(distinct(kept, *pairs)))

    def _use(self, candidates: Candidates) -> None:
        self._candidates = candidates
        self.network.set_arcs(candidates.tails, candidates.heads, candidates.prices)


def _seed(costs: HostCosts, f: HostArray) -> tuple[Candidates, HostArray, float | None]:
    """The pairs that `f` favours, a guess of all the nodes' potentials, and a penalty to match."""
    k = _FIRST_IF_DEAR if costs.dear else _FIRST if sum(costs.shape) > _FEW_ATOMS else _FIRST_IF_FEW
    column_pairs, column_values = pairs_by_columns(costs, f, k)
    g = _finite(column_values[:, 0])
    row_pairs, row_values = pairs_by_rows(costs, g, k)
    f = _finite(row_values[:, 0])
    candidates = Candidates.of(costs, distinct(row_pairs, column_pairs))
    gaps = _finite(row_values[:, -1] - f if len(f) >= len(g) else column_values[:, -1] - g)
    gaps = gaps[gaps > _TIE * (_middle(np.abs(f)) + _middle(np.abs(g)))]
    penalty = _PENALTY * _middle(gaps) if len(gaps) else None
    guess = np.concatenate([f - candidates.offset, -g])
    return candidates, guess - _middle(guess), penalty


def _finite(values: HostArray) -> HostArray:
    return np.where(values < np.inf, clipped(values), 0.0)


def _middle(values: HostArray) -> float:
    return float(np.partition(values, len(values) // 2)[len(values) // 2])
