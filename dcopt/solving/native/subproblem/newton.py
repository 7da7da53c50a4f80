"""The projected Newton method (Bertsekas, 1982), for items with an elasticity and smooth demand.

It starts from the levels at the last prices, and so takes few steps. Items that it does not settle need another method.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dcopt.common.tolerances import ROUNDING
from dcopt.common.values import Array, inverses, times
from dcopt.solving.native.subproblem.items import ByItem, Gains, Items, clip, in_any_channel, per_item

_MOST_STEPS = 30  # a start that is far off takes about ten
_LAST_STEP = 3e-5  # of a level; what is left after so small a step is about its square
_LAST_SLOPE = 3e-4  # of the money in a unit; a step may also be small because profit bends sharply
_DIFFERENCE = 1e-7  # of z / s, over which the density is taken
_WORTH_DROPPING = 100  # items; on fewer, NumPy's overhead is all that a step costs


@dataclass(frozen=True, eq=False)
class _Step(ByItem):
    """From the best levels so far."""

    levels: Array
    value: Array
    move: Array


def newton(items: Items, gains: Gains) -> tuple[Array, Array]:
    """Levels within each box, and the items for which they are optimal."""
    found = clip(items.guess, items.low, items.high)
    settled = np.zeros(len(found), bool)
    rows = np.arange(len(found))
    best = _Step(found.copy(), np.full(len(found), -np.inf), np.zeros(found.shape))
    for _ in range(_MOST_STEPS):
        tried, last = _step(items, gains, clip(best.levels + best.move, items.low, items.high))
        noise = ROUNDING * per_item(gains.mismatch * (items.size + tried.levels))
        better = last | (tried.value >= best.value - noise)
        best = _Step(
            np.where(better[:, None], tried.levels, best.levels),
            np.where(better, tried.value, best.value),
            np.where(better[:, None], tried.move, best.move / 3),
        )
        found[rows[last]] = clip(tried.levels + tried.move, items.low, items.high)[last]
        settled[rows[last]] = True
        going = np.flatnonzero(~settled[rows])
        if not going.size:
            break
        if rows.size > _WORTH_DROPPING and going.size < 0.7 * rows.size:
            items, gains, best = items.take(going), gains.take(going), best.take(going)
            rows = rows[going]
    return found, settled


def _step(items: Items, gains: Gains, levels: Array) -> tuple[_Step, Array]:
    """Newton's step from these levels, and the items for which it is the last."""
    elastic = items.elastic
    assert elastic is not None
    point = elastic.off_zero(levels)
    at = elastic.at(items.demand, point, times(items.matrix, point))
    weight = gains.mismatch
    drawn = weight * at.per_scale * at.slope
    gradient = gains.linear - times(items.matrix.swapaxes(1, 2), weight * at.per_cover) - drawn
    value = gains.value(point, at.value) + per_item(gradient * (levels - point))

    scale = np.maximum(at.scale, 1e-100)
    nudge = _DIFFERENCE * (np.abs(at.ratio) + np.abs(items.demand.mean)) + 1e-100
    density = np.maximum(items.demand.cdf(at.ratio + nudge) - 1 + at.risk, 0) / nudge
    bend = weight * elastic.lost * density / scale * ~at.between
    curved = at.on_curve & (
        point >= (elastic.least if elastic.knee is None else np.maximum(elastic.least, elastic.knee))
    )
    own = np.maximum(-drawn, 0) * curved * (1 - elastic.elasticity) / np.where(curved, point, 1)
    # With no curvature, a step is as long as the level, or a typical quantity.
    own = np.maximum(own, np.abs(gradient) / (2 * levels + items.size) + ROUNDING * weight / items.size + 1e-100)
    free = np.where(gradient > 0, levels < items.high, levels > items.low) & (items.low < items.high)
    move = _solved(items.matrix, at.ratio * at.slope, bend, own, gradient, free)
    blocked = np.where(move > 0, levels >= items.high, levels <= items.low) & (move != 0)
    if (rows := np.flatnonzero(in_any_channel(blocked))).size:  # another level's step would take it out of its box
        parts = (items.matrix, at.ratio * at.slope, bend, own, gradient, free & ~blocked)
        move[rows] = _solved(*(each[rows] for each in parts))

    money = np.abs(gains.linear) + weight
    far = (np.abs(move) > _LAST_STEP * levels) | (np.abs(gradient) > _LAST_SLOPE * money)
    room = np.where(move > 0, items.high, items.low) - levels
    share = np.min(np.where(np.abs(move) > np.abs(room), room / np.where(move == 0, 1, move), 1).T, axis=0)
    return _Step(levels, value, move * (share * (1 + ROUNDING))[:, None]), ~in_any_channel(far & free)


def _solved(matrix: Array, drift: Array, bend: Array, own: Array, gradient: Array, free: Array) -> Array:
    """The step of the free levels, where minus the Hessian is V' diag(bend) V + diag(own) and V = B − diag(drift)."""
    width = gradient.shape[1]
    if width == 1:
        return np.asarray(free * gradient / (bend * (matrix[:, 0] - drift) ** 2 + own))
    ways = matrix.transpose(1, 2, 0).copy()  # items last, which is several times faster
    diagonal = np.arange(width)
    ways[diagonal, diagonal] -= drift.T
    ways *= free.T
    hessian = np.einsum("jai,jbi->abi", ways * bend.T[:, None], ways)
    hessian[diagonal, diagonal] += np.where(free, own + ROUNDING * hessian[diagonal, diagonal].T, 1).T
    return times(inverses(hessian.transpose(2, 0, 1)), gradient * free)
