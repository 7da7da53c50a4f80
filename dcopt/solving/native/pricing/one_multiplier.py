"""One Lagrange multiplier, by a secant search in a bracket on its limit's slack.

Secant steps are quick where the response is smooth. Where it jumps, the price is where the tangents to the bound at the
two ends of the bracket meet. An item that responds alike at both ends does so in between, and drops out.
"""

from __future__ import annotations

import logging
from typing import NamedTuple

import numpy as np

from dcopt.common.tolerances import LEVEL_PRECISION, ROUNDING
from dcopt.errors import InfeasibleError
from dcopt.solving.native.pricing.lagrangian import ABSURD_PRICE, DualSolution, Lagrangian, Outcome
from dcopt.solving.native.subproblem.items import NotConverged, in_any_channel

log = logging.getLogger("dcopt")
_SECANT_TRIALS = 40  # after these, every other trial halves the bracket
_MOST_TRIALS = 400  # by which halving has left no bracket at all
_WORTH_DROPPING = 200  # items; on fewer, NumPy's overhead is all that a trial costs


class _Trial(NamedTuple):
    price: float
    slack: float
    outcome: Outcome


def one_multiplier(whole: Lagrangian, tolerance: float, start: Outcome | None = None) -> DualSolution:
    """Each item may lose `tolerance` of its stake. `start` is the response at no price, if that is known."""
    left, right = _bracket(whole, start)
    if left is None:
        return DualSolution(np.zeros(1), right.outcome, float(right.outcome.profit.sum()), right.outcome.levels)
    open_, rows = whole, np.arange(whole.stakes.size)  # the items that have not dropped out
    mixed, response = np.empty((2, *whole.items.low.shape))
    latest = (left, right)
    smooth = True
    for trial in range(_MOST_TRIALS):
        log.info("pricing a limit, trial %d", trial + 1)
        share = min(left.slack / (left.slack - right.slack), 1.0)  # of the right end in the mix
        proved = _proving_end(open_, left, right, share, tolerance)
        if end := proved or (right if whole.deadline.passed else None):
            mixed[rows] = left.outcome.levels + share * (right.outcome.levels - left.outcome.levels)
            response[rows] = end.outcome.levels
            best = end.outcome if open_ is whole else whole.outcome(response)
            bound = float(best.profit.sum()) + end.price * whole.slack(best).item()
            return DualSolution(np.array([end.price]), best, bound, mixed, converged=proved is not None)

        if rows.size > _WORTH_DROPPING:
            apart = np.abs(right.outcome.levels - left.outcome.levels) > 10 * LEVEL_PRECISION * open_.items.size
            if (free := np.flatnonzero(in_any_channel(apart))).size < 0.6 * rows.size:
                mixed[rows] = response[rows] = right.outcome.levels
                open_ = open_.holding(right.outcome, free)
                rows = rows[free]
                left, right = (each._replace(outcome=each.outcome.take(free)) for each in (left, right))

        price, by_tangents = _next_price(left, right, latest if smooth else None)
        tried = _attempt(open_, (left.price + right.price) / 2 if trial > _SECANT_TRIALS and trial % 2 else price)
        smooth = by_tangents or abs(tried.slack) < 0.5 * min(-left.slack, right.slack)
        latest = min(left, right, key=lambda each: abs(each.slack)), tried
        left, right = (tried, right) if tried.slack < min(right.slack, 0) else (left, tried)
    raise NotConverged("the price of a shared limit")


def _proving_end(lagrangian: Lagrangian, left: _Trial, right: _Trial, share: float, tolerance: float) -> _Trial | None:
    """An end of the bracket at whose price no item gains more than the tolerance over the mix, if there is one."""
    profit = right.outcome.profit - left.outcome.profit
    terms = right.outcome.terms[0] - left.outcome.terms[0]
    sums = np.abs(left.outcome.profit) + right.price * (np.abs(left.outcome.terms[0]) + np.abs(terms))
    allowed = tolerance * lagrangian.stakes + ROUNDING / 10 * sums
    closed = left.price >= right.price * (1 - 10 * ROUNDING)
    ends = (left, -share), (right, 1 - share)
    return next((end for end, other in ends if closed or np.all(other * (profit + end.price * terms) <= allowed)), None)


def _next_price(left: _Trial, right: _Trial, latest: tuple[_Trial, _Trial] | None) -> tuple[float, bool]:
    """A price strictly inside the bracket, and whether it is by the tangents for want of a secant step."""
    price = np.nan
    if latest and latest[0].slack != latest[1].slack:
        first, last = latest
        price = last.price - last.slack * (last.price - first.price) / (last.slack - first.slack)
    if by_tangents := not left.price < price < right.price:
        rise = np.sum(right.outcome.terms - left.outcome.terms)
        price = float(np.sum(left.outcome.profit - right.outcome.profit) / rise)
    margin = max(1e-7 * (right.price - left.price) * by_tangents, ROUNDING * right.price)
    return min(max(price, left.price + margin), right.price - margin), by_tangents


def _attempt(lagrangian: Lagrangian, price: float) -> _Trial:
    outcome = lagrangian.respond(np.array([price]))
    return _Trial(price, lagrangian.slack(outcome).item(), outcome)


def _bracket(lagrangian: Lagrangian, start: Outcome | None) -> tuple[_Trial | None, _Trial]:
    """A price at which the limit is broken, unless it holds at no price, and a higher one at which it holds."""
    excess = lagrangian.excess.item()
    if start is None:
        lagrangian.check(start := lagrangian.respond(np.zeros(1)))
    left = _Trial(0.0, lagrangian.slack(start).item(), start)
    if left.slack >= -excess:
        return None, left
    right = _attempt(lagrangian, 0.125)
    while right.slack < -excess:
        if right.price > ABSURD_PRICE:
            raise InfeasibleError("no price makes the items meet the shared limits.")
        left, right = right, _attempt(lagrangian, right.price * max(right.price, 3))
    return left, right
