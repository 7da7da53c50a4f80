"""The dual price of one limit, by a bracketed search on its slack.

Secant steps are quick where the response is smooth. Where it jumps, the price is where the tangents to the bound at the
two ends of the bracket meet. An item that responds alike at both ends does so in between, and drops out.
"""

from __future__ import annotations

import logging
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dcopt.errors import InfeasibleError
from dcopt.solving.native.items import PRECISION, Gains, Unsettled, in_any_channel
from dcopt.solving.native.market import EXCESS, Market, Outcome, Settlement

log = logging.getLogger("dcopt")
ABSURD_PRICE = 1e15
_MOST_TRIALS, _WORTH_DROPPING = 400, 200
_SAMPLE, _DOUBT = 2000, 0.1  # items; and by what share their price may be off
_PATIENCE = 40  # trials, after which every other one halves the bracket


class _Trial(NamedTuple):
    price: float
    slack: float
    outcome: Outcome


def settle_one(market: Market, tolerance: float, start: Outcome | None = None) -> Settlement:
    """Each item may lose `tolerance` of its stake. `start` is the response at no price, if that is known."""
    whole, rows = market, np.arange(market.stakes.size)
    left, right = _bracket(market, start)
    if left is None:
        return Settlement(np.zeros(1), right.outcome, float(right.outcome.profit.sum()), right.outcome.levels)
    mixed, response = np.empty((2, *market.items.low.shape))
    latest, smooth = [left[:2], right[:2]], True
    for trial in range(_MOST_TRIALS):
        log.info("pricing a limit, trial %d", trial + 1)
        share = min(left.slack / (left.slack - right.slack), 1.0)  # of the right end in the mix
        profit, terms = right.outcome.profit - left.outcome.profit, right.outcome.terms[0] - left.outcome.terms[0]
        noise = 1e-14 * (np.abs(left.outcome.profit) + right.price * (np.abs(left.outcome.terms[0]) + np.abs(terms)))
        allowed = tolerance * market.stakes + noise
        for end, other_share in ((left, -share), (right, 1 - share)):
            if np.all(other_share * (profit + end.price * terms) <= allowed) or left.price >= right.price * (1 - 1e-12):
                mixed[rows] = left.outcome.levels + share * (right.outcome.levels - left.outcome.levels)
                response[rows] = end.outcome.levels
                best = whole.outcome(response) if market is not whole else end.outcome
                bound = float(best.profit.sum()) + end.price * whole.slack(best).item()
                return Settlement(np.array([end.price]), best, bound, mixed)

        if rows.size > _WORTH_DROPPING:
            apart = np.abs(right.outcome.levels - left.outcome.levels) > 10 * PRECISION * market.items.size
            if (free := np.flatnonzero(in_any_channel(apart))).size < 0.6 * rows.size:
                mixed[rows] = response[rows] = right.outcome.levels
                market, rows = market.holding(right.outcome, free), rows[free]
                left, right = (end._replace(outcome=end.outcome.take(free)) for end in (left, right))

        (first, before), (last, after) = latest
        price = last - after * (last - first) / (after - before) if smooth and after != before else np.nan
        if by_tangents := not left.price < price < right.price:
            price = float(-profit.sum() / terms.sum())
        width = right.price - left.price
        margin = max(1e-7 * width * by_tangents, 1e-13 * right.price, width / 2 * (trial > _PATIENCE and trial % 2))
        tried = _attempt(market, min(max(price, left.price + margin), right.price - margin))
        smooth = by_tangents or abs(tried.slack) < 0.5 * min(-left.slack, right.slack)
        latest = [min(left[:2], right[:2], key=lambda end: abs(end[1])), tried[:2]]
        left, right = (tried, right) if tried.slack < min(right.slack, 0) else (left, tried)
    raise Unsettled("the price of a shared limit")


def _attempt(market: Market, price: float) -> _Trial:
    outcome = market.respond(np.array([price]))
    return _Trial(price, market.slack(outcome).item(), outcome)


def _bracket(market: Market, start: Outcome | None) -> tuple[_Trial | None, _Trial]:
    """A price at which the limit is broken, unless it holds at no price, and a higher one at which it holds."""
    guess, excess = _guess(market), EXCESS * market.coverage.item()
    if start is None or guess:
        left = _attempt(market, (1 - _DOUBT) * guess)
        market.check(left.outcome)
    else:
        left = _Trial(0.0, market.slack(start).item(), start)
    if left.slack >= -excess:
        free = _attempt(market, 0.0) if guess else left
        return (None, free) if free.slack >= -excess else (free, left)
    right = _attempt(market, (1 + _DOUBT) * guess or 0.125)
    while right.slack < -excess:
        if right.price > ABSURD_PRICE:
            raise InfeasibleError("no price makes the items meet the shared limits.")
        left, right = right, _attempt(market, right.price * max(right.price, 3))
    return left, right


def _guess(market: Market) -> float:
    """The price in a sample of a large market, drawn in proportion to the stakes; else 0."""
    if market.stakes.size < 8 * _SAMPLE:
        return 0.0
    running = np.cumsum(market.stakes)
    step = running[-1] / _SAMPLE
    chosen = np.unique(np.searchsorted(running, (np.arange(_SAMPLE) + 0.5) * step))
    sample = market.take(chosen)
    weight = np.maximum(step / sample.stakes, 1)[:, None]
    sample = replace(
        sample,
        gains=Gains(sample.gains.linear * weight, sample.gains.mismatch * weight),
        stakes=sample.stakes * weight[:, 0],
        on_levels=sample.on_levels * weight,
        on_shortages=None if sample.on_shortages is None else sample.on_shortages * weight,
    )
    try:
        return float(settle_one(sample, 1e-3).prices[0])
    except InfeasibleError:
        return 0.0
