"""Branch and bound on each item's whole orders, breadth first, for all items side by side."""

from __future__ import annotations

import numpy as np

from dcopt.common.tolerances import LEVEL_PRECISION
from dcopt.common.values import Array
from dcopt.solving.native.subproblem.fractions import best_fractions, reoptimised
from dcopt.solving.native.subproblem.items import Gains, Items, clip, in_any_channel, per_item

_NODES = 200_000  # at one depth, so that they fit in memory
_CRAWL = 4  # depths per channel, beyond which a search is creeping along a ridge


def best_levels(items: Items, gains: Gains) -> Array:
    """The optimal levels, in whole lots where the items have them."""
    if items.lots is None:
        return best_fractions(items, gains)
    count, width = items.low.shape
    if width == 1 and items.concave:  # the best whole order is next to the best in fractions
        ends = items.lots.around(best_fractions(items, gains), items.size)
        down, up = (clip(end, items.low, items.high) for end in ends)
        return np.where((items.value(gains, up) > items.value(gains, down))[:, None], up, down)
    if count << width <= _NODES:
        return _search(items, gains)
    pieces = np.array_split(np.arange(count), min((count << width) // _NODES + 1, count))
    return np.vstack([_search(items.take(piece), gains.take(piece)) for piece in pieces])


def _search(items: Items, gains: Gains) -> Array:
    """A node is an item with a narrower box, and `owner` says whose it is."""
    levels = best_fractions(items, gains)
    count, width = levels.shape
    owner = np.arange(count)
    found = items.low.copy()
    record = np.full(count, -np.inf)
    negligible = LEVEL_PRECISION * per_item(gains.mismatch * items.size)
    singular = items.singular.any()
    depth = 0
    while True:
        assert items.lots is not None
        down, up = items.lots.around(levels, items.size)
        levels = np.where(down < up, levels, up)
        split = in_any_channel(down < up)
        value = items.value(gains, levels)
        leaves = np.flatnonzero(~split & (value > -np.inf))
        np.maximum.at(record, owner[leaves], value[leaves])
        winners = leaves[value[leaves] == record[owner[leaves]]]
        found[owner[winners]] = levels[winners]
        parents = np.flatnonzero(split & (value > record[owner] + negligible[owner]))
        if not parents.size:
            return found

        depth += 1
        merit = (up - down) / items.size
        if depth > _CRAWL * width and depth % 2:
            down, up, merit = _halves(items, down, up, merit)
        upper = np.arange(2 * parents.size)[:, None] >= parents.size
        parents = np.tile(parents, 2)
        branched = np.argmax(merit[parents], axis=1)[:, None] == np.arange(width)
        items = items.take(parents)
        gains = gains.take(parents)
        owner = owner[parents]
        np.copyto(items.low, up[parents], where=branched & upper)
        np.copyto(items.high, down[parents], where=branched & ~upper)
        before = levels[parents]
        levels = np.where(branched, clip(before, items.low, items.high), before)
        levels = best_fractions(items, gains) if singular else reoptimised(items, gains, levels, levels != before)


def _halves(items: Items, down: Array, up: Array, merit: Array) -> tuple[Array, Array, Array]:
    """Branches through the middle of each box of many packs, in place of those round its optimum.

    Along a flat ridge, those gain one pack at each depth. Halves search the whole ridge side by side.
    """
    lots = items.lots
    assert lots is not None
    middle = lots.below((items.low + items.high) / 2)
    beyond = lots.above(middle + lots.pack / 2)
    packs = (items.high - items.low) / np.where(lots.pack > 0, lots.pack, np.inf)
    packs = np.where((packs > 4) & (items.low <= middle) & (beyond <= items.high), packs, 0)
    wide = in_any_channel(packs > 0)[:, None]
    return np.where(wide, middle, down), np.where(wide, beyond, up), np.where(wide, packs, merit)
