"""The critical ratio of an elastic row that is an item by itself, as in Gerchak and Wang (1994).

In t = z / s, the optimum has k P(ε > t) + β (a − k E[ε; ε > t]) / t = c, where c is the net cost of a unit of cover.
The left side falls wherever more demand pays, so a bracketed search finds t, and the level follows from it.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dcopt.common.tolerances import LEVEL_PRECISION
from dcopt.common.values import LARGEST, Array
from dcopt.demand.demand import Demand
from dcopt.solving.native.subproblem.items import Gains, Items, clip

_MOST_SECANTS = 15  # smooth demand takes about four
_MOST_STEPS = 80  # each later one about halves the bracket
_LAST_STEP = 1e-5  # of t, and of the cost; a secant step leaves far less, and profit feels only its square
_DIFFERENCE = 1e-7  # of t, over which the first density is taken; two kinks so near count as one
_WORTH_DROPPING = 100  # rows; on fewer, NumPy's overhead is all that a step costs


def by_ratio(items: Items, gains: Gains) -> tuple[Array, Array]:
    """Levels within each box, and the items for which they are the global optimum."""
    elastic = items.elastic
    assert elastic is not None
    low, high, usual, power, kept = (
        each[:, 0] for each in (items.low, items.high, elastic.usual, elastic.elasticity, items.diagonal)
    )
    weight = gains.mismatch[:, 0]
    takes = (power > 0) & (kept > 0) & (weight > 0) & (elastic.earned[:, 0] > 0) & (elastic.lost[:, 0] > 0)
    cost = -gains.linear[:, 0] / np.where(takes, kept * weight, 1)
    turn = 1 / np.maximum(elastic.turns[:, 0, 0, 0], 1 / LARGEST)  # below this t, more demand loses money
    stocked = (turn == 0) | (cost < -elastic.turns[:, 0, 0, 1])
    rows = np.flatnonzero(takes & stocked & (cost > 0))
    ratio = np.where(stocked, LARGEST, 0.0)
    start = kept * usual * (np.maximum(items.guess[:, 0], low) / usual) ** (1 - power)
    ratio[rows] = _Search.of(items, rows, cost, turn).root(start[rows])

    exponent = np.log(np.maximum(ratio / np.where(takes, kept * usual, 1), 1e-300)) / (1 - power)
    levels = clip(usual * np.exp(np.minimum(exponent, np.log(LARGEST))) * (ratio > 0), low, high)
    reached = kept * usual * (levels / usual) ** (1 - power)
    pays = (reached >= turn * (1 - LEVEL_PRECISION)) & (levels >= elastic.least[:, 0])
    hopeless = (cost >= elastic.lost[:, 0]) & (turn > 0)  # even a unit that is sure to sell does not pay
    return levels[:, None], takes & (pays | (levels == 0) | (low == high) | hopeless) & ~np.isnan(ratio)


@dataclass(eq=False)
class _Search:
    """Each end of the bracket is a tangent to L: the chance of more than its t, and E[ε; ε > t]."""

    demand: Demand
    given: Array  # β, k, a and c
    left: Array  # t and those two
    right: Array

    @classmethod
    def of(cls, items: Items, rows: Array, cost: Array, turn: Array) -> _Search:
        """From the tangent at which demand starts to pay, to the asymptote of L."""
        elastic = items.elastic
        assert elastic is not None
        power, lost, earned = (each[rows, 0] for each in (elastic.elasticity, elastic.lost, elastic.earned))
        demand = items.demand.take(rows)
        always = turn[rows] == 0
        risk = np.where(always, 1, -elastic.turns[rows, 0, 0, 1] / lost)
        left = np.array([turn[rows], risk, np.where(always, demand.mean, earned / lost)])
        right = np.zeros(left.shape)
        right[0] = np.inf
        return cls(demand, np.array([power, lost, earned, cost[rows]]), left, right)

    def _by_tangents(self, rows: Array) -> Array:
        """Where the two tangents meet, which finds a kink exactly; or the root on one of them, if that is nearer."""
        power, lost, earned, cost = self.given.take(rows, axis=1)
        left, right = ends = np.array([each.take(rows, axis=1) for each in (self.left, self.right)])
        spare = cost - lost * ends[:, 1]
        roots = np.where(spare > 0, power * (earned - lost * ends[:, 2]) / np.where(spare > 0, spare, 1), np.inf)
        low = clip(roots[1], left[0], right[0])
        between = left[1] - right[1]
        meeting = (left[2] - right[2]) / np.where(between > 0, between, np.inf)
        return clip(meeting, low, clip(roots[0], low, right[0]))

    def _inside(self, wanted: Array) -> tuple[Array, Array]:
        """The wanted t where it lies in the bracket, which a mask tells, and else one that does."""
        inside = (wanted >= self.left[0]) & (wanted <= self.right[0]) & (wanted > 0)
        if (rows := np.flatnonzero(~inside)).size:
            wanted[rows] = np.maximum(self._by_tangents(rows), 1e-100)
        return wanted, inside

    def root(self, start: Array) -> Array:
        """NaN where it is not found."""
        found = np.full(start.size, np.nan)
        rows = np.arange(start.size)
        ratio = self._inside(start)[0]
        before = ratio * (1 + _DIFFERENCE)
        risk_before = 1 - self.demand.cdf(before)
        for step in range(_MOST_STEPS):
            power, lost, earned, cost = self.given
            shortage, risk = self.demand.tangent(ratio)
            tangent = np.array([ratio, risk, shortage + ratio * risk])
            drawn = power * (earned - lost * tangent[2]) / ratio
            excess = lost * risk + drawn - cost
            self.left = np.where(excess >= 0, tangent, self.left)
            self.right = np.where(excess <= 0, tangent, self.right)
            density = (risk_before - risk) / np.where(ratio == before, np.inf, ratio - before)
            fall = np.maximum((1 - power) * lost * density + drawn / ratio, 1e-100)
            trusted = ~self.demand.discrete & (step < _MOST_SECANTS)
            # Discrete demand is likely to stay on its last kink, which one look at the other side then shows.
            otherwise = -1 if step else ratio * (1 + _DIFFERENCE * np.sign(excess))
            after, inside = self._inside(np.where(trusted, np.minimum(ratio + excess / fall, 4 * ratio), otherwise))
            moved = np.abs(after - ratio) / ratio
            smoothly = trusted & (moved <= _LAST_STEP) & (np.abs(excess) <= _LAST_STEP * cost)
            narrow = self.right[0] - self.left[0] <= 2 * _DIFFERENCE * ratio
            done = np.where(inside, smoothly, narrow | (moved <= LEVEL_PRECISION))
            found[rows[done]] = after[done]
            before, risk_before, ratio = ratio, risk, after
            going = np.flatnonzero(np.isnan(found[rows]))
            if not going.size:
                break
            if rows.size > _WORTH_DROPPING and going.size < 0.7 * rows.size:
                self._keep(going)
                rows = rows[going]
                before, risk_before, ratio = (each[going] for each in (before, risk_before, ratio))
        return found

    def _keep(self, rows: Array) -> None:
        self.demand = self.demand.take(rows)
        self.given, self.left, self.right = (each.take(rows, axis=1) for each in (self.given, self.left, self.right))
