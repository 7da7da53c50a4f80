"""The rule of Silver and Meal for a row with a set-up cost or price breaks, among its supplier's orders."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dcopt.common.values import Array
from dcopt.model.lives.costs import LifeCosts
from dcopt.model.lives.horizons import ratio


class RowOrders(NamedTuple):
    """Each row's best order. The last axis runs over the rows with tiers."""

    life: Array
    quantity: Array
    saving: Array  # on each unit
    rate: Array  # its cost per period; infinite if there is no room for any
    saved: Array  # per period
    advantage: Array  # over the best wait


class TierCosts(NamedTuple):
    """Per period, for each life and tier."""

    rate: Array
    saved: Array


def tier_costs(costs: LifeCosts, longest: Array) -> TierCosts:
    """A saving counts for the units that a life uses, since later orders would get it for the rest."""
    tiers, at = costs.tiers, costs.tiers.position
    rates = (costs.tier.cost + costs.course.model.setup_cost.ravel()[at]) / costs.periods
    # Once a limit has cut lives short, a break that the longest would not use up is out of the question.
    needed = costs.best_order[np.minimum(longest[at], costs.horizons[at] - 1), at]
    usable = (np.diff(at, prepend=-1) > 0) | (tiers.low <= needed) | (longest[at] == costs.horizons[at])
    return TierCosts(np.where(usable, rates, np.inf), tiers.saving * costs.used[:, costs.owner] / costs.periods)


def best_of_each(owners: Array, values: Array) -> Array:
    """Along the last axis, the place of the least value of each of these sorted owners, which count from 0."""
    if not owners.size:
        return np.zeros(values.shape, np.intp)
    firsts = np.flatnonzero(np.diff(owners, prepend=-1))
    least = np.minimum.reduceat(values, firsts, axis=-1)[..., owners]
    return np.asarray(
        np.minimum.reduceat(np.where(values == least, np.arange(owners.size), owners.size), firsts, axis=-1)
    )


def worth_of_waiting(rate: Array, first: Array, sold: Array) -> Array:
    """Up to what cost per period it is better to wait than to place an order of this `rate`.

    An order that is larger than it need be costs more at `first`. Each unit that is `sold` while waiting takes one
    off that excess.
    """
    rate = np.nan_to_num(rate, posinf=0)
    return np.asarray(rate + np.maximum(np.nan_to_num(first, posinf=0) - rate, 0) * np.clip(sold, 0, 1))


def advantage_over_waiting(costs: LifeCosts, tier: Array, rate: Array, step: Array | int) -> Array:
    """The least that each row would lose against an order in this tier, by waiting some multiple of `step`."""
    last = np.broadcast_to(step - 1, tier.shape)
    every = np.arange(tier.size)
    sold = 1 - ratio(costs.lost[last, every], costs.used[last, every], 1)
    worth = worth_of_waiting(rate, costs.tier.cost[last, tier] / costs.periods[last, 0], sold)
    waits = costs.waiting(costs.tiers.saving[tier]) - worth * costs.periods
    least = np.min(waits, axis=0, where=costs.life % step == 0, initial=np.inf)
    return np.asarray(np.nan_to_num(least, posinf=0) * np.isfinite(rate))


def row_orders(costs: LifeCosts, of_tiers: TierCosts, longest: Array, steps: int) -> RowOrders:
    """For each life of the rows' suppliers up to `steps`, along the first axis."""
    every = np.arange(costs.tiered.size)
    net = of_tiers.rate - of_tiers.saved
    tier = best_of_each(costs.owner, net)
    net = np.take_along_axis(net, tier, axis=1)
    tables = np.zeros((len(RowOrders._fields), steps, every.size))
    for step in range(1, steps + 1) if every.size else ():
        multiples = slice(step - 1, None, step)
        allowed = costs.life[multiples] <= np.maximum(longest[costs.tiered], step)
        last = step * np.argmin(np.where(allowed, net[multiples], np.inf), axis=0) + step - 1
        at = last, tier[last, every]
        rate = of_tiers.rate[at]
        advantage = advantage_over_waiting(costs, at[1], rate, step)
        tables[:, step - 1] = (
            last + 1,
            costs.tier.quantity[at],
            costs.tiers.saving[at[1]],
            rate,
            of_tiers.saved[at],
            advantage,
        )
    return RowOrders(*tables)
