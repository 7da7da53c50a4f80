"""Rounding, with a greedy local search among the neighbouring whole orders."""

from __future__ import annotations

import numpy as np

from dcopt.common.tolerances import LEVEL_PRECISION, ROUNDING
from dcopt.common.values import Array
from dcopt.solving.native.pricing.lagrangian import OVERTIME, Lagrangian, Outcome
from dcopt.solving.native.subproblem.items import Items, clip

_MOST_PASSES = 40  # steps double while a limit is broken, so these cross any range
_LAST_PASSES = 6  # that mend however late it is: they cost little beside pricing, and a plan hangs on them
_MOST_MOVES = 3000  # in one pass, which takes them one by one in Python


def stepped(items: Items, levels: Array, steps: int) -> Array:
    """The levels so many possible orders up or down, whatever the bounds.

    Where any amount can be ordered, the only step is between no order and the minimum.
    """
    lots = items.lots
    assert lots is not None
    ordering = levels > lots.on_hand
    if steps < 0:
        loose = np.where(ordering & (lots.minimum > 0), lots.on_hand, levels)
        return np.where(lots.pack > 0, lots.below(levels + (steps + 0.5) * lots.pack), loose)
    first = np.where(ordering, levels + lots.pack, lots.on_hand + np.maximum(lots.minimum, lots.pack))
    return np.asarray(first + (steps - 1) * lots.pack)


def neighbours(items: Items, levels: Array, steps: int = 1) -> list[Array]:
    """For each channel, the levels with that one moved down, and then up; unmoved where a bound is in the way."""
    ends = [stepped(items, levels, sign * steps) for sign in (-1, 1)]
    ends = [np.where(inside(items, end), clip(end, items.low, items.high), levels) for end in ends]
    return [
        np.where(np.arange(levels.shape[1]) == channel, end, levels)
        for channel in range(levels.shape[1])
        for end in ends
    ]


def inside(items: Items, levels: Array) -> Array:
    """Which levels are within their bounds, but for rounding."""
    noise = 10 * LEVEL_PRECISION * (items.size + np.abs(levels))
    return np.asarray((levels >= items.low - noise) & (levels <= items.high + noise))


def nearest(items: Items, levels: Array) -> Array:
    """The closest levels that can be ordered."""
    assert items.lots is not None
    down, up = items.lots.below(levels), items.lots.above(levels)
    return clip(np.where(levels - down <= up - levels, down, up), items.low, items.high)


def walk(lagrangian: Lagrangian, outcome: Outcome, prices: Array) -> Outcome:
    """Mend any broken limit at the least cost, and then use up what is left where it earns most.

    A narrow limit has few moves that mend it, so it may break a wide one, which has many.
    """
    steps = 1
    for done in range(_MOST_PASSES):
        mending = bool(lagrangian.broken(outcome).any())
        if lagrangian.deadline.extended(OVERTIME).passed and not (mending and done < _LAST_PASSES):
            break
        moved = _one_pass(lagrangian, outcome, prices, steps, mending=mending)
        if moved is None and steps == 1:
            break
        # Where packs are small beside what is missing, ever longer steps get there sooner.
        steps = 2 * steps if moved and (lagrangian.broken(moved) & lagrangian.broken(outcome)).any() else 1
        outcome = moved or outcome
    return outcome


def _one_pass(lagrangian: Lagrangian, outcome: Outcome, prices: Array, steps: int, *, mending: bool) -> Outcome | None:
    """At most one move for each item, the most promising first. None if no move helps."""
    slack = lagrangian.slack(outcome) + lagrangian.excess / 2
    tried = [lagrangian.outcome(levels) for levels in neighbours(lagrangian.items, outcome.levels, steps)]
    gains = np.array([each.profit - outcome.profit for each in tried])
    changes = np.array([each.terms - outcome.terms for each in tried])  # (moves, slots, items)
    missing = lagrangian.at_slots(np.where(slack < 0, -slack, np.inf))  # to mend more than this is worth nothing
    paid = (np.minimum(changes, missing) * lagrangian.at_slots(prices)).sum(axis=1)
    if not mending:
        useful = (gains > ROUNDING * lagrangian.stakes) & np.all(lagrangian.at_slots(slack) + changes >= 0, axis=1)
        merit = paid / np.where(useful, gains, 1)
    else:
        weights = lagrangian.coverage.max() / lagrangian.coverage
        slack = slack * weights
        changes = changes * lagrangian.at_slots(weights)
        room = lagrangian.at_slots(slack)
        relief = (np.minimum(room + changes, 0) - np.minimum(room, 0)).sum(axis=1)
        useful = relief > 0
        merit = (gains + paid) / np.maximum(relief, ROUNDING * lagrangian.stakes)
    move, item = np.nonzero(useful & [lagrangian.items.allow(each.levels) for each in tried])
    order = np.argsort(-merit[move, item], kind="stable")[: _MOST_MOVES + 10 * prices.size]
    move, item = move[order], item[order]
    taken = _greedily(item, lagrangian.limit.T[item], changes[move, :, item], slack, mending=mending)
    if not taken:
        return None
    levels = outcome.levels.copy()
    levels[item[taken]] = np.array([each.levels for each in tried])[move[taken], item[taken]]
    return lagrangian.outcome(levels)


def _greedily(items: Array, limits: Array, changes: Array, slack: Array, *, mending: bool) -> list[int]:
    """The moves that are taken in turn: those that mend the limits, or else all that fit into them."""
    left = [*slack.tolist(), 0.0]
    broken = int(np.sum(slack < 0))
    taken = dict[int, int]()
    for move, (item, own, change) in enumerate(zip(items.tolist(), limits.tolist(), changes.tolist(), strict=True)):
        harm = sum(min(left[limit], 0) - min(left[limit] + each, 0) for limit, each in zip(own, change, strict=True))
        if item not in taken and (harm < 0 or (harm == 0 and not mending)):
            taken[item] = move
            for limit, each in zip(own, change, strict=True):
                broken += (left[limit] + each < 0) - (left[limit] < 0)
                left[limit] += each
            if mending and not broken:
                break
    return list(taken.values())
