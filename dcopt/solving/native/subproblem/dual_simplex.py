"""The dual simplex method on many small programs side by side, for any item at all.

The unknowns are the levels and the shortages. A basis is as many of the item's limits, or tangents to L, as there
are unknowns. Each pivot brings in the one that the basis's corner breaks most, so tangents are made only where needed.
"""

from __future__ import annotations

import numpy as np

from dcopt.common.tolerances import ROUNDING
from dcopt.common.values import Array, times
from dcopt.solving.native.subproblem.items import Gains, Items, NotConverged, clip

_PIVOTS_PER_CHANNEL = 200  # each tangent halves the error at least, so 50 reach the last digit


def pivot(items: Items, gains: Gains) -> Array:
    """The optimal levels. For an item that has none, they break one of its promises."""
    count, width = items.low.shape
    unit = np.maximum(items.size, np.abs(items.low))
    unit = np.hstack([unit, np.maximum(items.size, times(np.abs(items.matrix), unit))])
    # A slight and uneven charge on everything settles ties, so that no item cycles.
    charge = ROUNDING * np.tile(gains.mismatch + np.abs(gains.linear) + 1e-30, 2) * np.linspace(1, 2, 2 * width)
    cost = (np.hstack([-gains.linear, gains.mismatch]) + charge) * unit
    signs = np.where(cost < 0, -1.0, 1.0)
    basis = signs[:, :, None] * np.eye(2 * width)
    corner = np.hstack([np.where(cost[:, :width] < 0, items.high, items.low), items.least_shortage])
    bounds = signs * corner / unit
    found = np.empty((count, width))
    rows = np.arange(count)
    for _ in range(_PIVOTS_PER_CHANNEL * width):
        inverse = np.linalg.inv(basis)
        corner = inverse @ bounds[:, :, None]
        # Close tangents make a basis nearly singular. One correction puts the corner back on all of them.
        corner = (corner + inverse @ (bounds[:, :, None] - basis @ corner))[:, :, 0] * unit
        found[rows] = clip(corner[:, :width], items.low, items.high)
        row, bound, broken = _most_broken(items, corner, unit)
        duals, steps = (np.stack([cost, row], axis=1) @ inverse).swapaxes(0, 1)
        usable = steps > 1e-11 * np.abs(steps).max(axis=1, keepdims=True)
        leaving = np.argmin(np.where(usable, np.maximum(duals, 0) / np.where(usable, steps, 1), np.inf), axis=1)
        every = np.arange(rows.size)
        basis[every, leaving] = row
        bounds[every, leaving] = bound
        going = np.flatnonzero(broken & usable.any(axis=1))
        if not going.size:
            return found
        if going.size < rows.size:
            items = items.take(going)
            rows = rows[going]
            basis = basis[going]
            bounds = bounds[going]
            cost = cost[going]
            unit = unit[going]
    raise NotConverged("the levels of an item")


def _tangents(items: Items, levels: Array) -> tuple[Array, Array]:
    """Each shortage is at least slopes · levels + intercept."""
    if items.source is not None:
        shortage, slopes = items.tangents(levels)
        return slopes, shortage - times(slopes, levels)
    point = np.maximum(times(items.matrix, levels), -100 * items.size)
    risk = 1 - items.demand.cdf(point)
    return -risk[:, :, None] * items.matrix, items.demand.shortage(point) + risk * point


def _most_broken(items: Items, corner: Array, unit: Array) -> tuple[Array, Array, Array]:
    """For each item a limit, as row · x ≥ bound in scaled unknowns x, and whether the corner breaks it."""
    levels, _ = np.hsplit(corner, 2)
    matrix = items.matrix
    own = np.broadcast_to(np.eye(levels.shape[1]), items.matrix.shape)
    none = np.zeros(matrix.shape)
    slopes, intercepts = _tangents(items, levels)
    limits = [
        (own, none, items.low),
        (-own, none, -items.high),
        (none, own, items.least_shortage),
        (-slopes, own, intercepts),
    ]
    if items.covers is not None:
        limits += [(matrix, none, items.covers.low), (-matrix, none, -items.covers.high)]
    if items.fills is not None:
        limits += [(items.fills.share[:, :, None] * (own - matrix), -own, -items.fills.allowance)]
    on_levels, on_shortages, bounds = (np.concatenate(part, axis=1) for part in zip(*limits, strict=True))
    rows = np.concatenate([on_levels, on_shortages], axis=2)
    excess = bounds - (rows @ corner[:, :, None])[:, :, 0]
    # Where a level hardly moves its cover, the leeway on covers is less than that level's own rounding.
    rounding = ROUNDING / 10 * (np.abs(rows) @ np.abs(corner)[:, :, None])[:, :, 0]
    rows *= unit[:, None, :]
    norms = np.maximum(np.abs(rows).max(axis=2), 1e-300)
    broken = excess > np.maximum(np.tile(items.leeway(levels), len(limits)) / 50, rounding)
    worst = np.arange(len(rows)), np.argmax(np.where(broken, excess, 0) / norms, axis=1)
    return rows[worst] / norms[worst][:, None], bounds[worst] / norms[worst], broken[worst]
