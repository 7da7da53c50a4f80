"""The dual prices of the shared limits, by Dantzig-Wolfe decomposition.

Items under the same limits, and of like size, form a cell. Each trial of prices gives every cell one more response,
and a master program mixes these and names the next prices. The search ends when no cell can do better at the prices
than its mix, judged on its own stake.
"""

from __future__ import annotations

import logging
from dataclasses import replace

import numpy as np

from dcopt.common.values import Array
from dcopt.errors import InfeasibleError
from dcopt.solving.native import newton
from dcopt.solving.native.items import Unsettled
from dcopt.solving.native.market import EXCESS, Market, Outcome, Settlement
from dcopt.solving.native.master import Master
from dcopt.solving.native.one_price import ABSURD_PRICE, settle_one

log = logging.getLogger("dcopt")
_FEW_ITEMS = 100  # each of which can be a cell of its own
_MOST_TRIALS = 600
_MOST_LEVELS, _MOST_TERMS = 10_000_000, 10_000  # remembered, beyond the few responses that every cell needs


def settle(market: Market, tolerance: float = 1e-10) -> Settlement:
    """The optimum if whole lots could be mixed, to within `tolerance` of each stake."""
    if market.bound.size == 1:
        return settle_one(market, tolerance)
    if not (covering := np.bincount(market.limit.ravel(), minlength=market.bound.size + 1)[:-1] > 0).all():
        return _settle_covering(market, covering, tolerance)
    start = market.respond(prices := np.zeros(market.bound.size))
    market.check(start)
    if not (broken := np.flatnonzero(market.broken(start))).size:
        return Settlement(prices, start, float(start.profit.sum()), start.levels)
    # Often the price of one limit is enough for all.
    first = broken[[np.argmin(market.slack(start)[broken])]]
    terms = (start.terms * (market.limit == first)).sum(axis=0)[None]
    found = settle_one(market.under(first), tolerance, replace(start, terms=terms))
    prices[first], mixed = found.prices, market.outcome(found.levels)
    response = market.outcome(found.response.levels)
    if not market.broken(mixed).any():
        return replace(found, prices=prices, response=response)
    smooth = market.stakes.size > _FEW_ITEMS and prices.size <= newton.MOST_LIMITS
    if smooth and (near := newton.approach(market, prices, response)):
        return _settle_many(market, [start, mixed, *near.around, near.response], near.prices, tolerance, near)
    return _settle_many(market, [start, mixed], prices, tolerance)


def _settle_covering(market: Market, covering: Array, tolerance: float) -> Settlement:
    """A limit on items that are all held has no price, and would only mislead the search for the others."""
    if np.any(~covering & (market.bound > EXCESS * market.coverage)):
        raise InfeasibleError("no price makes the items meet the shared limits.")
    found, prices = settle(market.under(np.flatnonzero(covering)), tolerance), np.zeros(covering.size)
    prices[covering] = found.prices
    return replace(found, prices=prices, response=market.outcome(found.response.levels))


class _Responses:
    """The responses that each cell remembers. When its places are full, a repeated or little used one makes way."""

    def __init__(self, market: Market) -> None:
        self.cell, slots = _cells(market), len(market.limit)
        stakes = np.bincount(self.cell, market.stakes)
        limit = np.empty((slots, stakes.size), np.intp)
        limit[:, self.cell] = market.limit
        weight = np.append(market.coverage, 1.0)
        np.minimum.at(weight, limit, np.broadcast_to(stakes, limit.shape))
        self.master = Master(limit, stakes, market.bound, market.coverage, weight[:-1])
        spare = min(_MOST_LEVELS // market.items.low.size, _MOST_TERMS // limit.size)
        places = self.places = 2 * slots + int(np.clip(spare, 8, 300))
        self._count = 0
        self._repeated = np.zeros((places, stakes.size), bool)
        self._profits, self._terms = np.empty((places, stakes.size)), np.empty((slots, places, stakes.size))
        self._levels = np.empty((places, *market.items.low.shape))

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
        every, (profits, known) = np.arange(profit.size), self.known
        same = (np.abs(profits - profit) < 1e-13) & np.all(np.abs(known - terms[:, None]) < 1e-13, axis=0)
        self._repeated[: self._count] |= same
        if shares is not None and self._count == self.places:
            place = np.argmin(np.where(self._repeated, -1, shares), axis=0)
        else:
            place, self._count = np.full(profit.size, self._count), self._count + 1
        self._repeated[place, every] = False
        self._profits[place, every], self._terms[:, place, every] = profit, terms
        self._levels[place[self.cell], np.arange(self.cell.size)] = levels

    def mixed(self, shares: Array) -> Array:
        """Counted from the main response, so that a level on which all agree is kept to the last digit."""
        main = self._levels[np.argmax(shares, axis=0)[self.cell], np.arange(self.cell.size)]
        return np.asarray(
            main + sum(each[self.cell, None] * (self._levels[at] - main) for at, each in enumerate(shares))
        )


def _cells(market: Market) -> Array:
    count = market.stakes.size
    if count <= _FEW_ITEMS:
        return np.arange(count)
    cell = (np.log10(market.stakes.max() / market.stakes) // 2).astype(np.intp)
    for limit in market.limit:
        cell = np.unique(cell * (market.bound.size + 1) + limit, return_inverse=True)[1]
    return np.asarray(cell)


def _settle_many(
    market: Market, first: list[Outcome], prices: Array, tolerance: float, near: newton.Approach | None = None
) -> Settlement:
    responses = _Responses(market)
    for outcome in first[-responses.places :]:
        responses.add(outcome.levels, *responses.by_cell(outcome))
    master, highest = responses.master, np.maximum(4 * prices, 0.25)
    coarseness = min(max(near.gap, tolerance / 10), 0.01) if near else 0.01
    for trial in range(_MOST_TRIALS):
        profits, terms = responses.known
        margin = np.minimum(coarseness, highest / 10)
        barrier = max(coarseness / 30, tolerance / 10) / len(profits)
        prices, shares, lacking = master.centre(
            profits, terms, np.clip(prices, margin, highest - margin), highest, coarseness, barrier
        )
        # Any prices give a bound, and Newton's are closer than those of a first mix.
        prices, outcome = (near.prices, near.response) if near and not trial else (prices, market.respond(prices))
        profit, new_terms = responses.by_cell(outcome)
        best, worth = master.worth(profit, new_terms[:, None], prices)[0], master.worth(profits, terms, prices)
        slack = master.totals(terms, shares) - market.bound
        rounding = 1e-13 * (np.abs(profit) + np.abs(best - profit))
        idle = prices * np.maximum(slack - 1e-12 * market.coverage, 0) / master.weight
        gap = float(max(np.max(best - np.sum(shares * worth, axis=0) - rounding), idle.max(), tolerance / 10))
        log.info("pricing %d limits, trial %d: gap %.1e", prices.size, trial + 1, gap)
        coarseness = min(gap, 3 * coarseness, 0.1)
        broken = slack < -EXCESS * market.coverage
        if gap <= tolerance and not broken.any():
            bound = float(best @ master.stakes - prices @ market.bound)
            # An interior point leaves a trace of a price on every limit.
            prices = np.where(slack > np.maximum(prices, 1e-9) * market.coverage, 0.0, prices)
            return Settlement(prices, outcome, bound, responses.mixed(shares))
        pressing = (gap <= tolerance) | (lacking * highest > 3 * barrier * len(profits) * market.coverage)
        # Where levels are huge, rounding can break a limit whose price is nowhere near its highest.
        cramped = broken & pressing & ((prices > highest / 2) | (slack < -100 * EXCESS * market.coverage))
        highest = np.where(cramped, highest * np.clip(highest, 4, 1000), highest)
        if highest.max() > ABSURD_PRICE:
            raise InfeasibleError("no price makes the items meet the shared limits.")
        responses.add(outcome.levels, profit, new_terms, shares)
    raise Unsettled("the prices of the shared limits")
