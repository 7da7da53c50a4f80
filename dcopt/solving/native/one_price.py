"""The dual price of one limit, by a bracketed search on its slack.

Secant steps are quick where the response is smooth. Where it jumps, the price is where the tangents to the bound at the
two ends of the bracket meet. An item that responds alike at both ends does so in between, and drops out.
"""

from __future__ import annotations

import logging
from typing import NamedTuple

import numpy as np

from dcopt.errors import InfeasibleError, SolverError
from dcopt.solving.native.items import PRECISION, in_any_channel
from dcopt.solving.native.market import EXCESS, Market, Outcome, Settlement

log = logging.getLogger("dcopt")
ABSURD_PRICE = 1e15
_MOST_TRIALS, _WORTH_DROPPING = 400, 200


class _Trial(NamedTuple):
    price: float
    slack: float
    outcome: Outcome


def settle_one(market: Market, start: Outcome, tolerance: float) -> Settlement:
    """`start` is the response at no price, and breaks the limit. Each item may lose `tolerance` of its stake."""
    whole, rows, excess = market, np.arange(market.stakes.size), EXCESS * market.coverage.item()
    mixed, response = start.levels.copy(), start.levels.copy()

    def attempt(price: float) -> _Trial:
        outcome = market.respond(np.array([price]))
        return _Trial(price, market.slack(outcome).item(), outcome)

    left, right = _Trial(0.0, market.slack(start).item(), start), attempt(0.125)
    while right.slack < -excess:
        if right.price > ABSURD_PRICE:
            raise InfeasibleError("no price makes the items meet the shared limits.")
        left, right = right, attempt(right.price * max(right.price, 3))
    latest, smooth = [left[:2], right[:2]], True
    for trial in range(_MOST_TRIALS):
        log.info("pricing a limit, trial %d", trial + 1)
        share = min(left.slack / (left.slack - right.slack), 1.0)  # of the right end in the mix
        profit, terms = right.outcome.profit - left.outcome.profit, right.outcome.terms[0] - left.outcome.terms[0]
        noise = 1e-14 * (np.abs(left.outcome.profit) + right.price * np.abs(left.outcome.terms[0]))
        allowed = tolerance * market.stakes + noise
        for end, other_share in ((left, -share), (right, 1 - share)):
            if np.all(other_share * (profit + end.price * terms) <= allowed) or left.price >= right.price * (1 - 1e-14):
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
        margin = (1e-7 if by_tangents else 1e-13) * (right.price - left.price)
        tried = attempt(min(max(price, left.price + margin), right.price - margin))
        smooth = by_tangents or abs(tried.slack) < 0.5 * min(-left.slack, right.slack)
        latest = [min(left[:2], right[:2], key=lambda end: abs(end[1])), tried[:2]]
        left, right = (tried, right) if tried.slack < min(right.slack, 0) else (left, tried)
    raise SolverError("native did not settle the price of a shared limit. Use the solver highs or clarabel.")
