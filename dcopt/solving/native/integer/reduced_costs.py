"""Reduced-cost fixing: what else each item could order, and what that loses against its best response."""

from __future__ import annotations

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
_MOST_LISTED = 500_000  # levels that are valued at once: about half a second, and 200 MB
_PROBES = 3.0 ** -np.arange(16)  # shares of the way to a bound, which find an edge to within a factor of three
_TANGENTS = np.array([1, 0.6, 0.35, 0.15, 0.05, 0.01])  # shares of the way to an edge; closer where plans are likelier


@dataclass(frozen=True, eq=False)
class Options:
    """Other levels, each for one item."""

    item: Array
    outcome: Outcome
    loss: Array

    def take(self, options: Array) -> Options:
        return Options(self.item[options], self.outcome.take(options), self.loss[options])

    @staticmethod
    def joined(parts: list[Options]) -> Options:
        levels = np.concatenate([each.outcome.levels for each in parts])
        profit = np.concatenate([each.outcome.profit for each in parts])
        terms = np.hstack([each.outcome.terms for each in parts])
        item = np.concatenate([each.item for each in parts])
        return Options(item, Outcome(levels, profit, terms), np.concatenate([each.loss for each in parts]))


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

    @cached_property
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

    @cached_property
    def least_change(self) -> Array:
        """The least loss of any other levels."""
        return self.loss_beyond(0)

    def loss_beyond(self, steps: int) -> Array:
        """The least loss of any levels that differ by more than so many steps in some channel."""
        items = self.items
        least = np.where(self.fractional, 0.0, np.inf)
        ends = np.array(neighbours(items, self.levels, steps + 1))
        nearer = np.array(neighbours(items, self.levels, steps)) if steps else self.levels
        moved = ends != self.levels
        way, item = np.nonzero(np.any(moved & (ends != nearer), axis=2) & (least > 0))
        if item.size:
            their = self.take(item)
            up = (way % 2 == 1)[:, None]  # a step up sets a lowest level, and a step down a highest
            low = np.where(moved[way, item] & up, ends[way, item], their.items.low)
            high = np.where(moved[way, item] & ~up, ends[way, item], their.items.high)
            np.minimum.at(least, item, their.loss(best_levels(their.items.within(low, high), their.gains)))
        return least

    def unlisted_loss(self) -> Array:
        """The least loss of any levels that `options` leaves out."""
        return self.loss_beyond(_RADIUS.get(self.levels.shape[1], 0))

    def listing(self, lagrangian: Lagrangian, listed: Array, most: Array, box: int) -> tuple[Options, Array]:
        """These items' nearby levels that lose less than `most`, and the least that any others lose.

        The steps that an item may take double until nothing beyond loses so little, or they give over `box` levels.
        """
        steps = np.zeros(listed.size, int)
        unlisted = np.zeros(listed.size)
        growing = np.arange(listed.size)
        reach = 0
        while growing.size and (2 * reach + 1) ** self.levels.shape[1] <= min(box, _MOST_LISTED / growing.size):
            steps[growing] = reach
            unlisted[growing] = self.take(listed[growing]).loss_beyond(reach)
            growing = growing[unlisted[growing] < most[growing]]
            reach = max(2 * reach, 1)
        groups = {int(reach): steps == reach for reach in np.unique(steps) if reach}
        found = [self.options(lagrangian, listed[own], most[own], reach) for reach, own in groups.items()]
        return Options.joined(found) if found else self.options(lagrangian, listed[:0], 0.0), unlisted

    def options(self, lagrangian: Lagrangian, listed: Array, most: Array | float, radius: int | None = None) -> Options:
        """The nearby levels of these items that lose less than `most`."""
        near = self.take(listed)
        width = self.levels.shape[1]
        if radius := radius or _RADIUS.get(width):
            moved = (stepped(near.items, near.levels, by) if by else near.levels for by in range(-radius, radius + 1))
            axes = np.array(list(moved))
            # A step that changes nothing, as from no order downwards, repeats the one before it.
            usable = inside(near.items, axes)
            usable[:radius] &= axes[:radius] != axes[1 : radius + 1]
            picks = np.indices((len(axes),) * width).reshape(width, -1).T
            picks = picks[np.any(picks != radius, axis=1)]
            levels, usable = (each[picks, :, np.arange(width)].swapaxes(1, 2) for each in (axes, usable))
            option, item = np.nonzero(usable.all(axis=2))
        else:
            levels = np.array(neighbours(near.items, near.levels))
            option, item = np.nonzero((levels != near.levels).any(axis=2))
        each = near.take(item)
        levels = clip(levels[option, item], each.items.low, each.items.high)
        kept = np.flatnonzero((loss := each.loss(levels)) < np.broadcast_to(most, listed.shape)[item])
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


def lowest(values: Array, count: int) -> Array:
    """The places of the lowest values, in order of place."""
    return np.sort(np.argpartition(values, count)[:count]) if count < values.size else np.arange(values.size)
