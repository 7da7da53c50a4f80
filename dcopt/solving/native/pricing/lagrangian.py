"""Lagrangian relaxation: at a price on each shared limit, the items are independent of each other."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from dcopt.common.clock import NEVER, Deadline
from dcopt.common.values import Array
from dcopt.errors import InfeasibleError
from dcopt.solving.native.subproblem.branch_and_bound import best_levels
from dcopt.solving.native.subproblem.items import Gains, Items, per_item

OVERTIME = 1.0  # seconds past the deadline, in which levels that keep the limits may still be found
ABSURD_PRICE = 1e15  # beside which all profit is lost in rounding, so that no price can help


@dataclass(frozen=True, eq=False)
class Outcome:
    """Some levels, and what each item then earns and adds to each of its limits."""

    levels: Array
    profit: Array  # (items,), without the constant term
    terms: Array  # (slots, items)

    def take(self, items: Array) -> Outcome:
        return Outcome(self.levels.take(items, axis=0), self.profit[items], self.terms.take(items, axis=1))


@dataclass(frozen=True, eq=False)
class Lagrangian:
    """Each limit is: the sum of its items' terms ≥ `bound`. An item has a slot for each limit that covers it.

    Limits are scaled to money, so that a dual price of 1 moves a typical critical ratio by about 1.
    """

    items: Items
    gains: Gains
    stakes: Array  # (items,): a typical sum of money
    limit: Array  # (slots, items): the number of the limit, or one past the last in an empty slot
    on_levels: Array  # (slots, items, channels)
    on_shortages: Array | None  # the same, and never positive
    bound: Array  # (limits,)
    coverage: Array  # (limits,): the stakes of the rows that each covers
    excess: Array  # (limits,): by how much each may be passed
    deadline: Deadline = NEVER  # after which any prices will do

    def at_slots(self, prices: Array) -> Array:
        """From one number for each limit to one for each slot."""
        return np.asarray(np.append(prices, 0.0)[self.limit])

    def priced(self, prices: Array) -> Gains:
        """The items' objectives, with their terms paid for at these prices."""
        linear = self.gains.linear
        mismatch = self.gains.mismatch
        at_slots = self.at_slots(prices) if prices.size != 1 else None

        def paid(terms: Array) -> Array:
            if at_slots is None:
                return np.asarray(prices[0] * terms[0])
            return np.stack([np.einsum("si,si->i", at_slots, each) for each in terms.transpose(2, 0, 1)], axis=1)

        return Gains(
            linear + paid(self.on_levels), mismatch if self.on_shortages is None else mismatch - paid(self.on_shortages)
        )

    def outcome(self, levels: Array) -> Outcome:
        shortage = self.items.shortage(levels)
        terms = self.on_levels * levels
        if self.on_shortages is not None:
            terms += self.on_shortages * shortage
        return Outcome(levels, self.gains.value(levels, shortage), per_item(terms))

    def respond(self, prices: Array) -> Outcome:
        """Each item's best levels at these prices."""
        return self.outcome(best_levels(self.items, self.priced(prices)))

    def check(self, response: Outcome) -> None:
        """Raise if an item has no feasible levels, which its response to any prices shows."""
        if not self.items.allow(response.levels).all():
            raise InfeasibleError("the promises of an item cannot be met within its capacities.")

    def totals(self, terms: Array) -> Array:
        """From one number for each slot to their sum for each limit."""
        if self.bound.size == 1:
            return np.array([terms.sum()])
        return np.bincount(self.limit.ravel(), terms.ravel(), self.bound.size + 1)[:-1]

    def slack(self, outcome: Outcome) -> Array:
        return np.asarray(self.totals(outcome.terms) - self.bound)

    def broken(self, outcome: Outcome) -> Array:
        return np.asarray(self.slack(outcome) < -self.excess)

    def worth(self, outcome: Outcome, prices: Array) -> Array:
        """Each item's profit, with its terms paid for at these prices."""
        return np.asarray(outcome.profit + np.sum(self.at_slots(prices) * outcome.terms, axis=0))

    def take(self, items: Array) -> Lagrangian:
        """These items under the same bounds."""
        return replace(
            self,
            items=self.items.take(items),
            gains=self.gains.take(items),
            stakes=self.stakes[items],
            limit=self.limit.take(items, axis=1),
            on_levels=self.on_levels.take(items, axis=1),
            on_shortages=None if self.on_shortages is None else self.on_shortages.take(items, axis=1),
        )

    def holding(self, outcome: Outcome, free: Array) -> Lagrangian:
        """The `free` items, under what the others leave of each limit at this outcome."""
        held = outcome.terms.copy()
        held[:, free] = 0
        return replace(self.take(free), bound=self.bound - self.totals(held))

    def under(self, limits: Array) -> Lagrangian:
        """The same items under these limits only."""
        numbers = np.full(self.bound.size + 1, limits.size)
        numbers[limits] = np.arange(limits.size)
        limit = numbers[self.limit]
        kept = limit < limits.size
        order = np.argsort(~kept, axis=0, kind="stable")[: kept.sum(axis=0).max(initial=1)]

        def moved(terms: Array) -> Array:
            return np.take_along_axis(terms * kept[:, :, None], order[:, :, None], axis=0)

        return replace(
            self,
            limit=np.take_along_axis(limit, order, axis=0),
            on_levels=moved(self.on_levels),
            on_shortages=None if self.on_shortages is None else moved(self.on_shortages),
            bound=self.bound[limits],
            coverage=self.coverage[limits],
            excess=self.excess[limits],
        )


@dataclass(frozen=True, eq=False)
class DualSolution:
    """Dual prices, and two sets of levels.

    Those of `response` are each item's best at the prices, and give an upper `bound` on profit. The `levels` mix
    responses so as to keep the limits. By concavity they earn at least the mixed profit, but may not be whole lots.
    """

    prices: Array
    response: Outcome
    bound: float
    levels: Array
    converged: bool = True  # or else the deadline came first, and the levels may even break a limit
