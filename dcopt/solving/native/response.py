"""The best levels of every item at once, by the quickest method that is exact for it.

In z alone the channels separate, and the answer is a quantile. If those levels leave their box, then by concavity an
optimum lies on a side that they crossed. An item with no feasible levels gets some that `Items.allow` refuses.
"""

from __future__ import annotations

import numpy as np

from dcopt.common.values import Array, times
from dcopt.solving.native.items import Gains, Items, clip, critical_cover, in_any_channel, per_item
from dcopt.solving.native.sides import follow_sides
from dcopt.solving.native.simplex import pivot
from dcopt.solving.native.sweeps import sweep

_NODES = 200_000  # in one branching, so that they fit in memory
_ON_A_LOT = 1e-10  # of a typical quantity
_CRAWL = 4  # depths per channel, beyond which a search is creeping along a ridge


def best_levels(items: Items, gains: Gains) -> Array:
    """The optimal levels, in whole lots where the items have them."""
    if items.lots is None:
        return best_fractions(items, gains)
    if items.low.shape[1] == 1:
        return _nearest_lots(items, gains)
    count, most = len(items.low), max(_NODES >> items.low.shape[1], 1)
    if count <= most:
        return _best_lots(items, gains)
    pieces = np.array_split(np.arange(count), count // most + 1)
    return np.vstack([_best_lots(items.take(piece), gains.take(piece)) for piece in pieces])


def best_fractions(items: Items, gains: Gains) -> Array:
    """The optimal levels if any amount can be ordered."""
    if items.odd.any():
        levels = np.empty(items.low.shape)
        for chosen, method in ((np.flatnonzero(items.odd), pivot), (np.flatnonzero(~items.odd), best_fractions)):
            if chosen.size:
                levels[chosen] = method(items.take(chosen), gains.take(chosen))
        return levels
    duals = -times(items.inverse.swapaxes(1, 2), gains.linear)
    cover = clip(critical_cover(items.demand, gains.mismatch - duals, gains.mismatch), *items.cover_range)
    free = times(items.inverse, cover)
    levels = clip(free, items.low, items.high)
    return _mended(items, gains, levels, levels != free, duals)


def _mended(items: Items, gains: Gains, levels: Array, held: Array, duals: Array | None = None) -> Array:
    """The optimum, from levels that were optimal until those `held` were moved onto a bound."""
    width = levels.shape[1]
    if width == 2 and held.any():
        follow_sides(items, gains, levels, np.flatnonzero(held))
    if width <= 2 and items.fills is None:
        return levels
    open_ = ~items.allow(levels) if items.fills is not None else np.zeros(len(levels), bool)
    left = np.flatnonzero(open_ | in_any_channel(held) if width > 2 else open_)
    if left.size:
        some, their = items.take(left), gains.take(left)
        start = their.mismatch / 2 if duals is None else clip(duals[left], 0, their.mismatch)
        levels[left], settled = sweep(some, their, levels[left], start)
        if items.fills is not None and some.fills is not None:
            items.fills.guess[left] = some.fills.guess
        if (hard := np.flatnonzero(~settled)).size:
            levels[left[hard]] = pivot(some.take(hard), their.take(hard))
    return levels


def _nearest_lots(items: Items, gains: Gains) -> Array:
    """With one channel, the best whole order is next to the best in fractions."""
    assert items.lots is not None
    levels, noise = best_fractions(items, gains), _ON_A_LOT * items.size
    down, up = items.lots.below(levels + noise), items.lots.above(levels - noise)
    down, up = (np.where(end == start, levels, end) for end, start in ((down, levels + noise), (up, levels - noise)))
    down, up = clip(down, items.low, items.high), clip(up, items.low, items.high)
    return np.where((items.value(gains, up) > items.value(gains, down))[:, None], up, down)


def _best_lots(items: Items, gains: Gains) -> Array:
    """Branch and bound, one depth at a time for all items. A node is an item with a narrower box."""
    levels, owner = best_fractions(items, gains), np.arange(len(items.low))
    found, record = items.low.copy(), np.full(owner.size, -np.inf)
    negligible, odd = 1e-12 * per_item(gains.mismatch * items.size), items.odd.any()
    depth = 0
    while True:
        assert items.lots is not None
        noise = _ON_A_LOT * items.size
        down, up = items.lots.below(levels + noise), items.lots.above(levels - noise)
        apart = up - down
        levels = np.where((apart <= 0) & (up != levels - noise), up, levels)
        split = in_any_channel(apart > 0)
        leaves = np.flatnonzero(~split)
        value = items.value(gains, levels)
        np.maximum.at(record, owner[leaves], value[leaves])
        winners = leaves[(value[leaves] == record[owner[leaves]]) & (value[leaves] > -np.inf)]
        found[owner[winners]] = levels[winners]
        parents = np.flatnonzero(split & (value > record[owner] + negligible[owner]))
        if not parents.size:
            return found
        merit, depth = apart / items.size, depth + 1
        if depth > _CRAWL * levels.shape[1] and depth % 2:
            down, up, merit = _halves(items, down, up, merit)
        channel = np.tile(np.argmax(merit[parents], axis=1), 2)
        upper, parents = np.arange(2 * parents.size) >= parents.size, np.tile(parents, 2)
        items, gains, before, owner = items.take(parents), gains.take(parents), levels[parents], owner[parents]
        branched = channel[:, None] == np.arange(levels.shape[1])
        np.copyto(items.low, up[parents], where=branched & upper[:, None])
        np.copyto(items.high, down[parents], where=branched & ~upper[:, None])
        levels = np.where(branched, clip(before, items.low, items.high), before)
        held = levels != before
        levels = best_fractions(items, gains) if odd else _mended(items, gains, levels, held)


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
