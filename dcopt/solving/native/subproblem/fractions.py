"""The newsvendor's critical fractile for every item at once, and an active-set step where a bound is in the way.

In z alone the channels separate, and the answer is a quantile. If those levels leave their box, then by concavity an
optimum lies on a side that they crossed. An item with no feasible levels gets some that `Items.allow` refuses.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import numpy as np

from dcopt.common.values import Array, times
from dcopt.solving.native.subproblem.dual_simplex import pivot
from dcopt.solving.native.subproblem.fixed_point import follow_sides
from dcopt.solving.native.subproblem.items import ByItem, Gains, Items, clip, critical_cover, in_any_channel
from dcopt.solving.native.subproblem.jacobi import sweep
from dcopt.solving.native.subproblem.line_search import as_boxes, search_lines
from dcopt.solving.native.subproblem.newton import newton
from dcopt.solving.native.subproblem.ratios import by_ratio
from dcopt.solving.native.subproblem.spatial import best_anywhere

Method = Callable[[Items, Gains], Array]
Part = TypeVar("Part", bound=ByItem)


def best_fractions(items: Items, gains: Gains) -> Array:
    """The optimal levels if any amount can be ordered."""
    if items.elastic is None:
        return _of_concave_items(items, gains)
    levels = _in_parts(items, gains, in_any_channel(items.general_rows), _of_elastic_items, _of_inelastic_items)
    items.guess[:] = levels
    return levels


def _of_inelastic_items(items: Items, gains: Gains) -> Array:
    return _of_concave_items(replace(items, elastic=None), gains)


def _of_elastic_items(items: Items, gains: Gains) -> Array:
    levels, settled = np.empty(items.low.shape), np.zeros(len(items.low), bool)
    if items.low.shape[1] == 1:
        levels, settled = by_ratio(as_boxes(items)[0], gains)
    if (hard := np.flatnonzero(~settled)).size:
        some, their = (items, gains) if hard.size == len(levels) else (items.take(hard), gains.take(hard))
        levels[hard] = _of_any_items(some, their) if some.concave else best_anywhere(some, their, _of_any_items)
    return levels


def _of_concave_items(items: Items, gains: Gains) -> Array:
    if items.singular.any():
        return _in_parts(items, gains, items.singular, _of_any_items, _of_concave_items)
    duals = -times(items.inverse.swapaxes(1, 2), gains.linear)
    cover = clip(critical_cover(items.demand, gains.mismatch - duals, gains.mismatch), *items.cover_range)
    free = times(items.inverse, cover)
    levels = clip(free, items.low, items.high)
    return reoptimised(items, gains, levels, levels != free, duals)


def _of_any_items(items: Items, gains: Gains) -> Array:
    if items.source is None:
        return pivot(items, gains)
    guess = items.guess
    items = _with_loners_held(items, gains) if items.pooled else items
    guess[:] = levels = _in_parts(items, gains, as_boxes(items)[1], _in_boxes, pivot)
    return levels


def _in_boxes(items: Items, gains: Gains) -> Array:
    """For items whose promises are all bounds on single levels."""
    if items.elastic is None:
        return _by_tangents(items, gains)
    return _in_parts(items, gains, ~in_any_channel(items.demand.discrete), _by_newton, _by_tangents)


def _by_newton(items: Items, gains: Gains) -> Array:
    levels, settled = newton(as_boxes(items)[0], gains)
    if (hard := np.flatnonzero(~settled)).size:
        levels[hard] = _by_tangents(items.take(hard), gains.take(hard))
    return levels


def _by_tangents(items: Items, gains: Gains) -> Array:
    few = np.count_nonzero(items.low < items.high, axis=1) <= 2
    return _in_parts(items, gains, few, _by_lines, pivot)


def _by_lines(items: Items, gains: Gains) -> Array:
    return search_lines(as_boxes(items)[0], gains)


def _with_loners_held(items: Items, gains: Gains) -> Items:
    """The items with each level at its optimum that no pool and no other channel depends on."""
    assert items.pooled is not None
    if (width := items.low.shape[1]) <= 2:
        return items
    across = (items.matrix != 0) & ~np.eye(width, dtype=bool)
    alone = ~(across.any(axis=1) | across.any(axis=2) | items.pooled.members | items.general_rows)
    if not (rows := np.flatnonzero(alone & (items.low < items.high))).size:
        return items

    def of_rows(part: Part) -> Part:
        return replace(part, **{name: values.reshape(-1, 1)[rows] for name, values in vars(part).items()})

    low, high, size = (each.reshape(-1, 1)[rows] for each in (items.low, items.high, items.size))
    covers, fills = items.covers and of_rows(items.covers), items.fills and of_rows(items.fills)
    loners = Items(
        items.demand.take(rows[:, None]), items.diagonal.reshape(-1, 1, 1)[rows], size, low, high, covers, fills
    )
    low, high = items.low.copy(), items.high.copy()
    low.flat[rows] = high.flat[rows] = best_fractions(loners, of_rows(gains))[:, 0]
    return items.within(low, high)


def _in_parts(items: Items, gains: Gains, marked: Array, first: Method, second: Method) -> Array:
    """The marked items' levels by the first method, and the others' by the second."""
    if marked.all() or not marked.any():
        return (first if marked.any() else second)(items, gains)
    levels = np.empty(items.low.shape)
    for chosen, method in ((np.flatnonzero(marked), first), (np.flatnonzero(~marked), second)):
        levels[chosen] = method(items.take(chosen), gains.take(chosen))
    return levels


def reoptimised(items: Items, gains: Gains, levels: Array, held: Array, duals: Array | None = None) -> Array:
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
