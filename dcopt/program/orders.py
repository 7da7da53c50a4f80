"""Case packs and minimum orders as integer rows, and the ceilings that a minimum order needs."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from dcopt.common.values import Array, times
from dcopt.model import profit
from dcopt.model.model import Model
from dcopt.model.problem import Problem
from dcopt.model.rows import Rows, Variables, pick
from dcopt.program.window import Window


def whole_orders(model: Model, high: Array, window: Window | None = None) -> Iterator[Rows]:
    """The rows for levels up to `high`, which is finite where there is a minimum order.

    In a window, packs are counted from its low end, and a row gets integers only if it has a choice there.
    """
    on_hand, pack, least = model.on_hand.ravel(), model.case_pack.ravel(), model.min_order.ravel()
    packed, either = pack > 0, least > 0
    fewest = on_hand
    if window is not None:
        packed, either = packed & (window.reach > 0), either & (window.reach > 0) & (window.low <= on_hand)
        centre = window.centre["level"]
        fewest = centre - pack * np.ceil((centre - window.low) / np.where(packed, pack, np.inf))

    def link(name: str, counter: Variables, sign: int, quantity: Array, start: Array, *, new: bool = True) -> Rows:
        """sign × (level − start − quantity × counter) ≥ 0."""
        at = counter.positions
        assert at is not None
        each = pick(np.arange(at.size), at.size, -sign * quantity[at])
        terms = {"level": pick(at, pack.size, sign), counter.name: each}
        return Rows(name, terms, sign * start[at], name == "case_pack", (counter,) if new else (), at)

    if (at := np.flatnonzero(packed)).size:
        packs = Variables("packs", np.ones(at.size), 0, integer=True, positions=at)
        yield link("case_pack", packs, 1, pack, fewest)
    if (at := np.flatnonzero(either)).size:
        ordering = Variables("ordering", np.ones(at.size), 0, 1, integer=True, positions=at)
        yield link("min_order", ordering, 1, least, on_hand)
        yield link("order_or_not", ordering, -1, high - on_hand, on_hand, new=False)


def working_ceiling(problem: Problem) -> Array:
    """Levels far above any ordinary plan, yet low enough to keep a program well scaled."""
    model = problem.model
    scale = np.maximum.reduce([problem.size, np.abs(model.lowest), model.case_pack, model.min_order])
    drawn = times(np.abs(model.stock_effect), scale)  # demand that stock in the item's channels adds
    return np.asarray(np.minimum(model.highest, 16 * np.maximum(scale, drawn)))


def lasting_ceiling(problem: Problem) -> tuple[Array, Array]:
    """Finite ceilings for a program that cannot raise them later, and where the model itself implies them.

    They leave room for what the model's limits on levels ask for, or let a level that always pays rise to.
    """
    model = problem.model
    lowest, implied, working = model.lowest.ravel(), model.highest.ravel().copy(), working_ceiling(problem).ravel()
    for rows in problem.rows:
        if set(rows.terms) == {"level"}:
            matrix = rows.terms["level"]
            row, column, weight = (entries := matrix.tocoo()).row, entries.col, entries.data
            capping = (abs(matrix) + matrix).sum(axis=1)[row] == 0
            room = np.maximum(matrix @ lowest - rows.bound, 0)[row]
            np.minimum.at(implied, column[capping], (lowest[column] - room / weight)[capping])
            most = (matrix.maximum(0) @ working)[row]
            needed = np.divide(2 * rows.bound[row], most, out=np.ones(row.size), where=weight > 0)
            np.maximum.at(working, column, working[column] * needed)
    rising = (profit.linear_term(model) >= 0).any(axis=1).repeat(model.shape[1])
    ceiling = np.where(rising & np.isfinite(implied), implied, np.minimum(working, implied))
    ceiling = np.where(np.isfinite(model.highest.ravel()) & (model.highest.ravel() < 1000 * working), implied, ceiling)
    return ceiling, ceiling >= implied
