"""Spatial branch and bound (Falk and Soland, 1969) on the levels of elastic items, for all items side by side.

A box's relaxation is exact at its ends and wherever more demand pays, so nearly every item is settled at the root.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dcopt.common.tolerances import PRICING_GAP
from dcopt.common.values import Array, times
from dcopt.solving.native.subproblem.items import Gains, Items, NotConverged, clip, in_any_channel, per_item

_DEEPEST = 100  # the error of a chord falls as the square of its box
_MOST_NODES = 1000  # of one item at one depth, on average
_MARGIN = 0.1  # of a box, that each branch takes off at least, once it is off 0


def relaxed(items: Items, low: Array, high: Array) -> Items:
    """The items with concave objectives, which are nowhere below the true ones between these levels."""
    assert items.elastic is not None
    chord = np.stack(items.elastic.curve.chord(low, high), axis=-1)
    return replace(items, elastic=replace(items.elastic, chord=chord))


def overstated(items: Items, gains: Gains, levels: Array) -> Array:
    """By how much each row of relaxed items earns more at these levels than it truly does."""
    assert items.elastic is not None
    true = replace(items, elastic=replace(items.elastic, chord=None))
    return np.asarray(gains.mismatch * (true.shortage(levels) - items.shortage(levels)))


def best_anywhere(items: Items, gains: Gains, concave: Callable[[Items, Gains], Array]) -> Array:
    """The global optimum of each item. `concave` gives that of a relaxation."""
    nodes = relaxed(items, items.low, items.high)
    assert nodes.elastic is not None
    found = concave(nodes, gains)
    on_curve = nodes.elastic.scales(found, times(items.matrix, found))[2]
    inside = (found > items.low) & (found < items.high)
    doubtful = np.flatnonzero(in_any_channel(inside & (~on_curve | nodes.elastic.curve.too_low(found))))
    if doubtful.size:
        found[doubtful] = _search(nodes.take(doubtful), gains.take(doubtful), found[doubtful], concave)
    return found


def _search(nodes: Items, gains: Gains, levels: Array, concave: Callable[[Items, Gains], Array]) -> Array:
    """A node is an item with a narrower box, and `owner` says whose it is."""
    found = levels.copy()
    owner = np.arange(len(found))
    record = np.full(len(found), -np.inf)
    negligible = PRICING_GAP * per_item(gains.mismatch * nodes.size)
    for _ in range(_DEEPEST):
        bound = nodes.value(gains, levels)
        assert nodes.elastic is not None
        too_low = nodes.elastic.curve.too_low(levels) & (levels > nodes.low) & (levels < nodes.high)
        excess = np.where(too_low, np.inf, overstated(nodes, gains, levels))
        value = bound - per_item(excess)
        np.maximum.at(record, owner, value)
        winners = np.flatnonzero((value == record[owner]) & (value > -np.inf))
        found[owner[winners]] = levels[winners]
        parents = np.flatnonzero(bound > record[owner] + negligible[owner])
        if not parents.size:
            return found
        if parents.size > _MOST_NODES * len(found):
            break

        branched = np.argmax(excess, axis=1)[:, None] == np.arange(found.shape[1])
        margin = _MARGIN * (nodes.high - nodes.low) * (nodes.low > 0)
        split = clip(levels, nodes.low + margin, nodes.high - margin)
        halves = nodes.elastic.curve.halves(nodes.low, nodes.high, split, branched)
        low, high = (np.vstack([end[parents] for end in ends]) for ends in zip(*halves, strict=True))
        parents = np.tile(parents, 2)
        nodes = relaxed(nodes.take(parents).within(low, high), low, high)
        gains = gains.take(parents)
        owner = owner[parents]
        levels = concave(nodes, gains)
    raise NotConverged("the levels of an item with an elasticity")
