"""The whole orders next to given ones, and a greedy walk among them."""

from __future__ import annotations

import numpy as np

from dcopt.common.values import Array
from dcopt.solving.native.items import Items, clip
from dcopt.solving.native.market import EXCESS, Market, Outcome

_MOST_PASSES, _MOST_MOVES = 40, 3000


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
    noise = 1e-11 * (items.size + np.abs(levels))
    return np.asarray((levels >= items.low - noise) & (levels <= items.high + noise))


def nearest(items: Items, levels: Array) -> Array:
    """The closest levels that can be ordered."""
    assert items.lots is not None
    down, up = items.lots.below(levels), items.lots.above(levels)
    return clip(np.where(levels - down <= up - levels, down, up), items.low, items.high)


def walk(market: Market, outcome: Outcome, prices: Array) -> Outcome:
    """Mend any broken limit at the least cost, and then use up what is left where it earns most."""
    steps = 1
    for _ in range(_MOST_PASSES):
        mending = bool(market.broken(outcome).any())
        moved = _one_pass(market, outcome, prices, steps, mending=mending)
        if moved is None and steps == 1:
            break
        # Where packs are small beside what is missing, ever longer steps get there sooner.
        outcome, steps = moved or outcome, 1 if moved is None or not mending else 2 * steps
        if mending and not market.broken(outcome).any():
            steps = 1
    return outcome


def _one_pass(market: Market, outcome: Outcome, prices: Array, steps: int, *, mending: bool) -> Outcome | None:
    """At most one move for each item, the most promising first. None if no move helps."""
    slack = market.slack(outcome) + EXCESS / 2 * market.coverage
    tried = [market.outcome(levels) for levels in neighbours(market.items, outcome.levels, steps)]
    gains = np.array([each.profit - outcome.profit for each in tried])
    changes = np.array([each.terms - outcome.terms for each in tried])  # (moves, slots, items)
    room, allowed = market.at_slots(slack), np.array([market.items.allow(each.levels) for each in tried])
    if mending:
        relief = (np.minimum(room + changes, 0) - np.minimum(room, 0)).sum(axis=1)
        useful, merit = relief > 0, gains / np.maximum(relief, 1e-300 + 1e-12 * np.abs(gains))
    else:
        useful = (gains > 1e-13 * market.stakes) & np.all(room + changes >= 0, axis=1)
        merit = (changes * market.at_slots(prices)).sum(axis=1) / np.where(useful, gains, 1)
    move, item = np.nonzero(useful & allowed)
    order = np.argsort(-merit[move, item], kind="stable")[: _MOST_MOVES + 10 * prices.size]
    move, item, left, taken = move[order], item[order], [*slack.tolist(), 0.0], dict[int, int]()
    broken = int(np.sum(slack < 0))
    for at, which, limits, change in zip(
        item.tolist(), move.tolist(), market.limit.T[item].tolist(), changes[move, :, item].tolist(), strict=True
    ):
        if at in taken:
            continue
        lacking = sum(
            min(left[limit], 0) - min(left[limit] + each, 0) for limit, each in zip(limits, change, strict=True)
        )
        if lacking < 0 or (lacking == 0 and not mending):
            taken[at] = which
            for limit, each in zip(limits, change, strict=True):
                broken += (left[limit] + each < 0) - (left[limit] < 0)
                left[limit] += each
            if mending and not broken:
                break
    if not taken:
        return None
    levels = outcome.levels.copy()
    for at, which in taken.items():
        levels[at] = tried[which].levels[at]
    return market.outcome(levels)
