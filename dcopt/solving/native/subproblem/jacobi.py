"""Jacobi iteration on the conditions for an optimum, for any number of channels and for fill rates.

Each channel responds to the others' levels, and to their dual prices v of a unit of cover. Cross effects are small as
a rule, and then a few sweeps reach a fixed point. A feasible fixed point meets the Karush-Kuhn-Tucker conditions.
"""

from __future__ import annotations

import numpy as np

from dcopt.common.tolerances import LEVEL_PRECISION, PRICING_GAP
from dcopt.common.values import Array, times
from dcopt.solving.native.subproblem.items import Gains, Items, clip, critical_cover, in_any_channel

_MOST_SWEEPS = 24  # enough for twelve digits where cross effects are under a third


def sweep(items: Items, gains: Gains, levels: Array, duals: Array) -> tuple[Array, Array]:
    """From a first guess, the levels; and for which items they are the optimum."""
    whole = items
    found = levels.copy()
    settled = np.zeros(len(levels), bool)
    rows = np.arange(len(levels))
    cross = items.matrix * (1 - np.eye(levels.shape[1]))
    for _ in range(_MOST_SWEEPS):
        before = levels, duals
        gain = gains.linear + times(cross.swapaxes(1, 2), duals)
        levels, duals = _responses(items, gains, gain, times(cross, levels))
        moved = np.abs(levels - before[0]) > LEVEL_PRECISION * np.maximum(items.size, np.abs(levels))
        going = in_any_channel(moved | (np.abs(duals - before[1]) > PRICING_GAP * (gains.mismatch + np.abs(gain))))
        if going.mean() < 0.6:  # dropping finished items pays only when they are many
            done, left = np.flatnonzero(~going), np.flatnonzero(going)
            found[rows[done]] = levels[done]
            settled[rows[done]] = True
            if whole.fills is not None and items.fills is not None:
                whole.fills.guess[rows] = items.fills.guess
            if not left.size:
                break
            items, gains = items.take(left), gains.take(left)
            rows = rows[left]
            cross = cross[left]
            levels = levels[left]
            duals = duals[left]
    else:
        found[rows] = levels
        settled[rows] = False
    return found, settled & whole.allow(found)


def _responses(items: Items, gains: Gains, gain: Array, offset: Array) -> tuple[Array, Array]:
    """Each channel's best level and its v, if a unit of it gains this much and the others add `offset` to its cover."""
    own = items.diagonal
    mismatch = gains.mismatch
    demand = items.demand
    duals = -gain / own
    cover = critical_cover(demand, mismatch - duals, mismatch)
    if items.covers is not None:
        cover = clip(cover, items.covers.low, items.covers.high)
    if (fills := items.fills) is not None:
        # One Newton step towards the least cover that meets the fill rate, and that limit's multiplier there.
        lowest, highest = own * items.low + offset, own * items.high + offset
        floor = clip(fills.guess, lowest, highest)
        risk = 1 - demand.cdf(floor)
        slope = np.maximum(risk + fills.share * (1 / own - 1), 1e-12)
        room = fills.room((floor - offset) / own, floor, demand.shortage(floor))
        floor = fills.guess[:] = clip(floor - room / slope, lowest, highest)
        binds = (floor > cover) & (floor > lowest)
        multiplier = (duals - mismatch * risk) / slope
        cover = np.where(binds, floor, cover)
        duals = np.where(binds, mismatch * risk + multiplier * (risk - fills.share), duals)
    wanted = (cover - offset) / own
    levels = clip(wanted, items.low, items.high)
    held = levels != wanted if fills is None else (levels != wanted) & ~binds
    if held.any():
        duals = np.where(held, mismatch * (1 - demand.cdf(own * levels + offset)), duals)
    return levels, duals
