"""Dantzig-Wolfe column generation, for the prices of several limits.

Items under the same limits, and of like size, form a cell. Each trial of prices gives every cell one more response,
and a master program mixes these and names the next prices. The search ends when no cell can do better at the prices
than its mix, judged on its own stake.
"""

from __future__ import annotations

import logging
from dataclasses import replace

import numpy as np

from dcopt.common.tolerances import LIMIT_EXCESS, PRICING_GAP, ROUNDING
from dcopt.common.values import Array
from dcopt.errors import InfeasibleError
from dcopt.solving.native.pricing import quasi_newton
from dcopt.solving.native.pricing.lagrangian import ABSURD_PRICE, OVERTIME, DualSolution, Lagrangian, Outcome
from dcopt.solving.native.pricing.master import Master
from dcopt.solving.native.pricing.one_multiplier import one_multiplier
from dcopt.solving.native.subproblem.items import NotConverged

log = logging.getLogger("dcopt")
_FEW_ITEMS = 100  # each of which can be a cell of its own
_MOST_TRIALS = 600  # hundreds of limits take about fifty
_MOST_LEVELS, _MOST_TERMS = 10_000_000, 10_000  # remembered, beyond the few responses that every cell needs


def solve_dual(lagrangian: Lagrangian, tolerance: float = PRICING_GAP) -> DualSolution:
    """The optimum if whole lots could be mixed, to within `tolerance` of each stake."""
    if lagrangian.bound.size == 1:
        return one_multiplier(lagrangian, tolerance)
    if not (covering := np.bincount(lagrangian.limit.ravel(), minlength=lagrangian.bound.size + 1)[:-1] > 0).all():
        return _of_covering(lagrangian, covering, tolerance)
    start = lagrangian.respond(prices := np.zeros(lagrangian.bound.size))
    lagrangian.check(start)
    if not (broken := np.flatnonzero(lagrangian.broken(start))).size:
        return DualSolution(prices, start, float(start.profit.sum()), start.levels)
    smooth = lagrangian.stakes.size > _FEW_ITEMS and prices.size <= quasi_newton.MOST_LIMITS
    if lagrangian.items.lots is not None and broken.size > 1 and not smooth:
        return _generate_columns(
            lagrangian, [start], prices, tolerance
        )  # whole responses are too dear to try one price
    # Often the price of one limit is enough for all.
    first = broken[[np.argmin(lagrangian.slack(start)[broken])]]
    terms = (start.terms * (lagrangian.limit == first)).sum(axis=0)[None]
    found = one_multiplier(lagrangian.under(first), tolerance, replace(start, terms=terms))
    prices[first] = found.prices
    mixed = lagrangian.outcome(found.levels)
    response = lagrangian.outcome(found.response.levels)
    if not lagrangian.broken(mixed).any():
        return replace(found, prices=prices, response=response)
    if smooth and not lagrangian.deadline.passed and (near := quasi_newton.approach(lagrangian, prices, response)):
        return _generate_columns(lagrangian, [start, mixed, *near.around, near.response], near.prices, tolerance, near)
    return _generate_columns(lagrangian, [start, mixed], prices, tolerance)


def _of_covering(lagrangian: Lagrangian, covering: Array, tolerance: float) -> DualSolution:
    """A limit on items that are all held has no price, and would only mislead the search for the others."""
    if np.any(~covering & (lagrangian.bound > lagrangian.excess)):
        raise InfeasibleError("no price makes the items meet the shared limits.")
    found = solve_dual(lagrangian.under(np.flatnonzero(covering)), tolerance)
    prices = np.zeros(covering.size)
    prices[covering] = found.prices
    return replace(found, prices=prices, response=lagrangian.outcome(found.response.levels))


class _Columns:
    """The responses that each cell remembers. When its places are full, a repeated or little used one makes way."""

    def __init__(self, lagrangian: Lagrangian) -> None:
        self.cell = _cells(lagrangian)
        slots = len(lagrangian.limit)
        stakes = np.bincount(self.cell, lagrangian.stakes)
        limit = np.empty((slots, stakes.size), np.intp)
        limit[:, self.cell] = lagrangian.limit
        weight = np.append(lagrangian.coverage, 1.0)
        np.minimum.at(weight, limit, np.broadcast_to(stakes, limit.shape))
        self.master = Master(limit, stakes, lagrangian.bound, lagrangian.coverage, weight[:-1])
        spare = min(_MOST_LEVELS // lagrangian.items.low.size, _MOST_TERMS // limit.size)
        places = self.places = 2 * slots + int(np.clip(spare, 8, 300))
        self._count = 0
        self._repeated = np.zeros((places, stakes.size), bool)
        self._profits = np.empty((places, stakes.size))
        self._terms = np.empty((slots, places, stakes.size))
        self._levels = np.empty((places, *lagrangian.items.low.shape))

    @property
    def known(self) -> tuple[Array, Array]:
        return self._profits[: self._count], self._terms[:, : self._count]

    def by_cell(self, outcome: Outcome) -> tuple[Array, Array]:
        sums = (
            np.array([np.bincount(self.cell, each) for each in (outcome.profit, *outcome.terms)]) / self.master.stakes
        )
        return sums[0], sums[1:]

    def add(self, levels: Array, profit: Array, terms: Array, shares: Array | None = None) -> None:
        """Remember a response. `shares` are those of the latest mix."""
        every = np.arange(profit.size)
        (profits, known) = self.known
        same = (np.abs(profits - profit) < ROUNDING) & np.all(np.abs(known - terms[:, None]) < ROUNDING, axis=0)
        self._repeated[: self._count] |= same
        if shares is not None and self._count == self.places:
            place = np.argmin(np.where(self._repeated, -1, shares), axis=0)
        else:
            place = np.full(profit.size, self._count)
            self._count = self._count + 1
        self._repeated[place, every] = False
        self._profits[place, every] = profit
        self._terms[:, place, every] = terms
        self._levels[place[self.cell], np.arange(self.cell.size)] = levels

    def mixed(self, shares: Array) -> Array:
        """Counted from the main response, so that a level on which all agree is kept to the last digit."""
        main = self._levels[np.argmax(shares, axis=0)[self.cell], np.arange(self.cell.size)]
        return np.asarray(
            main + sum(each[self.cell, None] * (self._levels[at] - main) for at, each in enumerate(shares))
        )


def _cells(lagrangian: Lagrangian) -> Array:
    count = lagrangian.stakes.size
    if count <= _FEW_ITEMS:
        return np.arange(count)
    cell = (np.log10(lagrangian.stakes.max() / lagrangian.stakes) // 2).astype(np.intp)
    for limit in lagrangian.limit:
        cell = np.unique(cell * (lagrangian.bound.size + 1) + limit, return_inverse=True)[1]
    return np.asarray(cell)


def _generate_columns(
    lagrangian: Lagrangian,
    first: list[Outcome],
    prices: Array,
    tolerance: float,
    near: quasi_newton.Approach | None = None,
) -> DualSolution:
    columns = _Columns(lagrangian)
    for outcome in first[-columns.places :]:
        columns.add(outcome.levels, *columns.by_cell(outcome))
    master = columns.master
    highest = np.maximum(4 * prices, 0.25)  # a box on the prices, which keeps the master bounded
    coarseness = min(max(near.gap, tolerance / 10), 0.01) if near else 0.01  # of the master's solution
    for trial in range(_MOST_TRIALS):
        profits, terms = columns.known
        margin = np.minimum(coarseness, highest / 10)
        barrier = max(coarseness / 30, tolerance / 10) / len(profits)
        inside = np.clip(prices, margin, highest - np.maximum(margin, ROUNDING * highest))
        prices, shares, lacking = master.centre(profits, terms, inside, highest, coarseness, barrier)
        # Any prices give a bound, and Newton's are closer than those of a first mix.
        prices, outcome = (near.prices, near.response) if near and not trial else (prices, lagrangian.respond(prices))
        new = columns.by_cell(outcome)
        slack = master.totals(terms, shares) - lagrangian.bound
        bound, gap = master.gap(new, columns.known, shares, prices, slack)
        log.info("pricing %d limits, trial %d: gap %.1e", prices.size, trial + 1, gap)

        broken = slack < -lagrangian.excess
        converged = gap <= tolerance and not broken.any()
        if converged or lagrangian.deadline.extended(OVERTIME * broken.any()).passed:
            # An interior point leaves a trace of a price on every limit.
            idle = converged & (slack > np.maximum(prices, 10 * LIMIT_EXCESS) * lagrangian.coverage)
            return DualSolution(np.where(idle, 0.0, prices), outcome, bound, columns.mixed(shares), converged)
        coarseness = min(max(gap, tolerance / 10), 3 * coarseness, 0.1)
        pressing = (gap <= tolerance) | (lacking * highest > 3 * barrier * len(profits) * lagrangian.coverage)
        # Where levels are huge, rounding can break a limit whose price is nowhere near its highest.
        boxed_in = broken & pressing & ((prices > highest / 2) | (slack < -100 * LIMIT_EXCESS * lagrangian.coverage))
        highest = np.where(boxed_in, highest * np.clip(highest, 4, 1000), highest)
        if highest.max() > ABSURD_PRICE:
            raise InfeasibleError("no price makes the items meet the shared limits.")
        columns.add(outcome.levels, *new, shares)
    raise NotConverged("the prices of the shared limits")
