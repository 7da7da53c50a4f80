"""Reduced-cost fixing: what else each item could order, and what that loses against its best response."""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dcopt.common.values import Array, times
from dcopt.solving.native.integer.rounding import inside, neighbours, stepped
from dcopt.solving.native.pricing.lagrangian import Lagrangian, Outcome
from dcopt.solving.native.subproblem.branch_and_bound import best_levels
from dcopt.solving.native.subproblem.fractions import best_fractions
from dcopt.solving.native.subproblem.items import Gains, Items, clip, in_any_channel

_RADIUS = {1: 6, 2: 2, 3: 1, 4: 1}  # by channels: the steps within which all options are listed
_PROBES = 3.0 ** -np.arange(16)  # shares of the way to a bound, which find an edge to within a factor of three
_TANGENTS = np.array([1, 0.6, 0.35, 0.15, 0.05, 0.01])  # shares of the way to an edge; closer where plans are likelier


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
    levels: Array  # the same for shortages that depend on several covers


@dataclass(frozen=True, eq=False)
class ReducedCosts:
    """Items, their priced objectives, and their best levels."""

    items: Items
    gains: Gains
    levels: Array

    def take(self, items: Array) -> ReducedCosts:
        return ReducedCosts(self.items.take(items), self.gains.take(items), self.levels[items])

    @cached_property
    def _best(self) -> Array:
        return self.items.value(self.gains, self.levels)

    def loss(self, levels: Array) -> Array:
        return np.asarray(np.maximum(self._best - self.items.value(self.gains, levels), 0))

    def fractional(self) -> Array:
        """The items that can order any amount in some channel."""
        assert self.items.lots is not None
        return in_any_channel((self.items.lots.pack == 0) & (self.items.low < self.items.high))

    @cached_property
    def next_loss(self) -> Array:
        """The least loss of one step in one channel."""
        steps = neighbours(self.items, self.levels)
        return np.asarray(
            np.min([np.where(in_any_channel(each != self.levels), self.loss(each), np.inf) for each in steps], axis=0)
        )

    def loss_beyond(self, steps: int) -> Array:
        """The least loss of any levels that differ by more than so many steps in some channel."""
        items = self.items
        least = np.where(self.fractional(), 0.0, np.inf)
        ends = neighbours(items, self.levels, steps + 1)
        nearer = neighbours(items, self.levels, steps) if steps else [self.levels] * len(ends)
        for at, (end, near) in enumerate(zip(ends, nearer, strict=True)):
            moved = end != self.levels
            if (some := np.flatnonzero(in_any_channel(moved & (end != near)) & (least > 0))).size:
                their = self.take(some)
                box = [their.items.low, their.items.high]
                side = 0 if at % 2 else 1  # a step up sets a lowest level, and a step down a highest
                box[side] = np.where(moved[some], end[some], box[side])
                least[some] = np.minimum(least[some], their.loss(best_levels(their.items.within(*box), their.gains)))
        return least

    def unlisted_loss(self) -> Array:
        """The least loss of any levels that `options` leaves out."""
        return self.loss_beyond(_RADIUS.get(self.levels.shape[1], 0))

    def options(self, lagrangian: Lagrangian, listed: Array, most: float) -> Options:
        """The nearby levels of these items that lose less than `most`."""
        near = self.take(listed)
        width = self.levels.shape[1]
        if radius := _RADIUS.get(width):
            moved = (stepped(near.items, near.levels, by) if by else near.levels for by in range(-radius, radius + 1))
            axes = np.array(list(moved))
            # A step that changes nothing, as from no order downwards, repeats the one before it.
            usable = inside(near.items, axes)
            usable[:radius] &= axes[:radius] != axes[1 : radius + 1]
            every = itertools.product(range(len(axes)), repeat=width)
            picks = np.array([each for each in every if set(each) != {radius}])
            levels, usable = (each[picks, :, np.arange(width)].swapaxes(1, 2) for each in (axes, usable))
            option, item = np.nonzero(usable.all(axis=2))
        else:
            levels = np.array(neighbours(near.items, near.levels))
            option, item = np.nonzero((levels != near.levels).any(axis=2))
        each = near.take(item)
        levels = clip(levels[option, item], each.items.low, each.items.high)
        kept = np.flatnonzero((loss := each.loss(levels)) < most)
        return Options(listed[item[kept]], lagrangian.take(listed[item[kept]]).outcome(levels[kept]), loss[kept])

    def ranges(self, ranged: Array, most: float, visited: Array) -> Ranges:
        """A box for each of these items, outside which it loses at least `most`. `visited` are levels for tangents."""
        near = self.take(ranged)
        items = near.items
        lots = near.items.lots
        assert lots is not None
        low, high = (near.edge(end, most, upper=end is items.high) for end in (items.low, items.high))
        low = np.minimum(lots.around(low, items.size)[1], near.levels)
        high = np.maximum(lots.around(high, items.size)[0], near.levels)
        points = [near.levels + _TANGENTS[:, None, None] * (end - near.levels) for end in (low, high)]
        points += [np.array([stepped(items, near.levels, steps) for steps in (-2, -1, 1, 2)]), visited[:, ranged]]
        own = clip(np.concatenate(points), low, high) - near.levels
        cover = times(items.matrix, near.levels)
        covers = [cover + own * items.diagonal, times(items.matrix, visited[:, ranged])]
        covers += [items.demand.quantile(np.linspace(0.02, 0.98, 7)[:, None, None])] if np.isinf(most) else []
        return Ranges(ranged, low, high, np.concatenate(covers), near.levels + own)

    def edge(self, end: Array, most: float, *, upper: bool) -> Array:
        """Towards `end`, the first of some probes past which even orders in fractions lose at least `most`."""
        if np.isinf(most) or not end.size:
            return end
        count, width = self.levels.shape
        probe, channel, item = (each.ravel() for each in np.indices((_PROBES.size, width, count)))
        each = self.take(item)
        every = np.arange(item.size)
        at = (self.levels + _PROBES[:, None, None] * (end - self.levels))[probe, item, channel]
        box = each.items.low.copy(), each.items.high.copy()
        box[0 if upper else 1][every, channel] = at
        beyond = each.loss(best_fractions(each.items.within(*box), each.gains)) >= most
        edges = np.where(beyond, at, end[item, channel]).reshape(_PROBES.size, width, count)
        return np.asarray((edges.min(axis=0) if upper else edges.max(axis=0)).T)
