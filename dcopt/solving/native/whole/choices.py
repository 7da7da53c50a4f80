"""What else each item could order, and what that loses against its best response to the prices."""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np

from dcopt.common.values import Array, times
from dcopt.solving.native.items import Gains, Items, clip, in_any_channel
from dcopt.solving.native.market import Market, Outcome
from dcopt.solving.native.response import best_fractions, best_levels
from dcopt.solving.native.whole.steps import inside, neighbours, stepped

_RADIUS = {1: 6, 2: 2, 3: 1, 4: 1}  # by channels: the steps within which all options are listed
_PROBES = 3.0 ** -np.arange(16)
_TANGENTS = np.array([1, 0.6, 0.35, 0.15, 0.05, 0.01])


@dataclass(frozen=True, eq=False)
class Options:
    """Other levels, each for one item."""

    item: Array
    outcome: Outcome
    loss: Array


@dataclass(frozen=True, eq=False)
class Ranges:
    """For some items, the levels that matter, and covers at which to take tangents: (points, items, channels)."""

    item: Array
    low: Array
    high: Array
    covers: Array


@dataclass(frozen=True, eq=False)
class Choices:
    """Items, their priced objectives, and their best levels."""

    items: Items
    gains: Gains
    levels: Array

    def take(self, items: Array) -> Choices:
        return Choices(self.items.take(items), self.gains.take(items), self.levels[items])

    def loss(self, levels: Array) -> Array:
        return np.asarray(
            np.maximum(self.items.value(self.gains, self.levels) - self.items.value(self.gains, levels), 0)
        )

    def fractional(self) -> Array:
        """The items that can order any amount in some channel."""
        assert self.items.lots is not None
        return in_any_channel((self.items.lots.pack == 0) & (self.items.low < self.items.high))

    def next_loss(self) -> Array:
        """The least loss of one step in one channel."""
        values = [
            np.where(in_any_channel(levels != self.levels), self.items.value(self.gains, levels), -np.inf)
            for levels in neighbours(self.items, self.levels)
        ]
        return np.asarray(np.maximum(self.items.value(self.gains, self.levels) - np.max(values, axis=0), 0))

    def loss_beyond(self, steps: int) -> Array:
        """The least loss of any levels that differ by more than so many steps in some channel."""
        least, items = np.where(self.fractional(), 0.0, np.inf), self.items
        nearer, ends = (
            neighbours(items, self.levels, steps) if steps else None,
            neighbours(items, self.levels, steps + 1),
        )
        for at, end in enumerate(ends):
            moved = end != self.levels
            further = moved if nearer is None else moved & (end != nearer[at])
            if (some := np.flatnonzero(in_any_channel(further) & (least > 0))).size:
                box = (
                    (np.where(moved, end, items.low), items.high)
                    if at % 2
                    else (items.low, np.where(moved, end, items.high))
                )
                their = self.take(some)
                least[some] = np.minimum(
                    least[some], their.loss(best_levels(their.items.within(box[0][some], box[1][some]), their.gains))
                )
        return least

    def unlisted_loss(self) -> Array:
        """The least loss of any levels that `options` leaves out."""
        return self.loss_beyond(_RADIUS.get(self.levels.shape[1], 0))

    def options(self, market: Market, listed: Array, most: float) -> Options:
        """The nearby levels of these items that lose less than `most`."""
        near, width = self.take(listed), self.levels.shape[1]
        if radius := _RADIUS.get(width):
            axes = np.array(
                [
                    stepped(near.items, near.levels, steps) if steps else near.levels
                    for steps in range(-radius, radius + 1)
                ]
            )
            # A step that changes nothing, as from no order downwards, repeats the one before it.
            usable = inside(near.items, axes)
            usable[:radius] &= axes[:radius] != axes[1 : radius + 1]
            picks = np.array(
                [each for each in itertools.product(range(len(axes)), repeat=width) if set(each) != {radius}]
            )
            levels, usable = (each[picks, :, np.arange(width)].swapaxes(1, 2) for each in (axes, usable))
            option, item = np.nonzero(usable.all(axis=2))
        else:
            levels = np.array(neighbours(near.items, near.levels))
            option, item = np.nonzero((levels != near.levels).any(axis=2))
        each = near.take(item)
        levels = clip(levels[option, item], each.items.low, each.items.high)
        kept = np.flatnonzero((loss := each.loss(levels)) < most)
        return Options(listed[item[kept]], market.take(listed[item[kept]]).outcome(levels[kept]), loss[kept])

    def ranges(self, ranged: Array, most: float, visited: Array) -> Ranges:
        """A box for each of these items, outside which it loses at least `most`. `visited` are levels for tangents."""
        near = self.take(ranged)
        items, lots = near.items, near.items.lots
        assert lots is not None
        low, high = (near.edge(end, most, upper=end is items.high) for end in (items.low, items.high))
        low = np.minimum(lots.above(low - 1e-11 * items.size * (lots.pack > 0)), near.levels)
        high = np.maximum(lots.below(high + 1e-11 * items.size * (lots.pack > 0)), near.levels)
        points = [near.levels + _TANGENTS[:, None, None] * (end - near.levels) for end in (low, high)]
        points += [np.array([stepped(items, near.levels, steps) for steps in (-2, -1, 1, 2)]), visited[:, ranged]]
        own = clip(np.concatenate(points), low, high) - near.levels
        cover = times(items.matrix, near.levels)
        covers = [cover + own * items.diagonal, times(items.matrix, visited[:, ranged])]
        covers += [items.demand.quantile(np.linspace(0.02, 0.98, 7)[:, None, None])] if np.isinf(most) else []
        return Ranges(ranged, low, high, np.concatenate(covers))

    def edge(self, end: Array, most: float, *, upper: bool) -> Array:
        """Towards `end`, the first of some probes past which even orders in fractions lose at least `most`."""
        if np.isinf(most) or not end.size:
            return end
        count, width = self.levels.shape
        probe, channel, item = (each.ravel() for each in np.indices((_PROBES.size, width, count)))
        each, every = self.take(item), np.arange(item.size)
        at = (self.levels + _PROBES[:, None, None] * (end - self.levels))[probe, item, channel]
        box = each.items.low.copy(), each.items.high.copy()
        box[0 if upper else 1][every, channel] = at
        beyond = each.loss(best_fractions(each.items.within(*box), each.gains)) >= most
        edges = np.where(beyond, at, end[item, channel]).reshape(_PROBES.size, width, count)
        return np.asarray((edges.min(axis=0) if upper else edges.max(axis=0)).T)
