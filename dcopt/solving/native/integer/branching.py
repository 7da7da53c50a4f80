"""The branching rule: the order whose rounding moves the most money in the priced limits."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dcopt.solving.native.pricing.lagrangian import DualSolution, Lagrangian


def sides_of_dearest_pack(lagrangian: Lagrangian, dual: DualSolution, least: float) -> list[Lagrangian]:
    """The problem with that order rounded down, and up. None if no rounding moves as much as `least`."""
    items = lagrangian.items
    assert items.lots is not None
    down, up = items.lots.around(dual.levels, items.size)
    worth = np.abs(lagrangian.priced(dual.prices).linear - lagrangian.gains.linear)
    moved = worth * np.minimum(dual.levels - down, up - dual.levels) * (down < up)
    if moved.max() < least:
        return []
    low, high = items.low.copy(), items.high.copy()
    at = np.argmax(moved)
    low.flat[at], high.flat[at] = up.flat[at], down.flat[at]
    return [replace(lagrangian, items=each) for each in (items.within(items.low, high), items.within(low, items.high))]
