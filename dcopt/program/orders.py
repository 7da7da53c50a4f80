"""Case packs and minimum orders as integer rows, and the ceilings that a minimum order needs."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np
from scipy import sparse

from dcopt.common.values import Array, times
from dcopt.model import profit
from dcopt.model.catalogue import cover_matrix
from dcopt.model.model import Model
from dcopt.model.problem import Problem
from dcopt.model.rows import Rows, Variables, pick
from dcopt.program.groups import CORE
from dcopt.program.window import Window

_FAR, _FARTHEST = 128, 10_000  # times the working ceiling: too much for one big M, and the most that a floor gets


def whole_orders(problem: Problem, high: Array, window: Window | None = None) -> Iterator[Rows]:
    """The rows for levels up to `high`, which is finite where there is a minimum order.

    In a window, packs are counted from its low end, and a row gets integers only if it has a choice there.
    """
    model = problem.model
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
        # What a solver's tolerance leaves of "no", times a distant M, is a real order. Two short steps leave none.
        if (far := np.flatnonzero(high[at] > _FAR * working_ceiling(problem).ravel()[at])).size:
            lots = Variables("lots", np.ones(far.size), 0, _FARTHEST, integer=True, positions=at[far])
            yield link("order_in_lots", lots, -1, (high - on_hand) / _FARTHEST, on_hand)
            terms = {"ordering": pick(far, at.size, _FARTHEST), "lots": pick(np.arange(far.size), far.size, -1)}
            yield Rows("lots_or_not", terms, np.zeros(far.size), positions=at[far])


def counts(model: Model, variables: Mapping[str, Variables], levels: Array) -> dict[str, Array]:
    """The integer variables at these levels. A window counts them from elsewhere, or not at all."""
    orders, pack = (levels - model.on_hand).ravel(), model.case_pack.ravel()
    ordering = 1.0 * (orders > model.min_order.ravel() / 2)
    packs = np.round(orders / np.where(pack > 0, pack, np.inf))
    every = {"packs": packs, "ordering": ordering, "lots": _FARTHEST * ordering}
    return {name: each[variables[name].positions] for name, each in every.items() if name in variables}


def working_ceiling(problem: Problem) -> Array:
    """Levels far above any ordinary plan, yet low enough to keep a program well scaled."""
    model = problem.model
    scale = np.maximum.reduce([problem.size, np.abs(model.lowest), model.case_pack, model.min_order])
    drawn = times(np.abs(model.stock_effect), scale)  # demand that stock in the item's channels adds
    return np.asarray(np.minimum(model.highest, 16 * np.maximum(scale, drawn)))


def distant_ceiling(problem: Problem) -> Array:
    """The highest levels at which an integer program can still be trusted."""
    return np.asarray(np.minimum(_FARTHEST * working_ceiling(problem), problem.model.highest))


def stand_in_ceiling(problem: Problem) -> Array:
    """The level up to which stock can stand in for another channel's, by moving its demand; else the lowest level.

    That can keep a promise there, or avoid a dear shortage, with one pack less.
    """
    model, size = problem.model, problem.size.ravel()
    more, less, need = np.zeros(size.size, bool), np.zeros(size.size, bool), 4 * size
    for rows in problem.rows:
        if "cover" in rows.terms and set(rows.terms) <= set(CORE):
            entries, filling = rows.terms["cover"].tocoo(), "shortage" in rows.terms
            more[entries.col[filling | (entries.data > 0)]] = less[entries.col[filling | (entries.data < 0)]] = True
            if not filling:
                np.maximum.at(need, entries.col, 2 * np.abs(rows.bound[entries.row]))
    cross = cover_matrix(model) * (1 - np.eye(model.shape[1]))  # (items, the channel moved, the channel stocked)
    pays = profit.linear_term(model) + times(np.maximum(cross, 0).swapaxes(1, 2), model.mismatch) > 0
    moved = (*model.shape, 1)
    useful = np.where(cross > 0, more.reshape(moved) | pays[:, None, :], less.reshape(moved) & (cross < 0))
    shift = need.reshape(moved) + np.maximum(model.case_pack, model.min_order).reshape(moved)
    reach = np.divide(shift, np.abs(cross), out=np.zeros(cross.shape), where=useful).max(axis=1)
    return np.asarray(np.minimum(model.lowest + reach, distant_ceiling(problem)))


def floor_ceiling(problem: Problem) -> Array:
    """The working ceiling, with room for any one level to meet a floor or a promise all by itself.

    With whole orders, a plan that stays clear of its ceilings may still not be the best. One pack less of a dear item
    can be worth making up with a great deal of a cheap one, when no smaller step is.
    """
    model, working = problem.model, working_ceiling(problem).ravel()
    lowest, ceiling = model.lowest.ravel(), np.maximum(working, stand_in_ceiling(problem).ravel())
    for rows in problem.rows:
        if set(rows.terms) == {"level"}:
            matrix = rows.terms["level"]
            lacking = np.maximum(rows.bound - matrix.maximum(0) @ lowest - matrix.minimum(0) @ working, 0)
        elif set(rows.terms) == set(CORE) and rows.positions is None:  # a joint fill rate gains from demand drawn
            matrix = rows.terms["level"] + rows.terms["cover"] @ sparse.block_diag(list(cover_matrix(model)), "csr")
            lacking = abs(rows.terms["shortage"]) @ problem.size.ravel()
        else:
            continue
        entries = matrix.tocoo()
        row, column, weight = (each[entries.data > 0] for each in (entries.row, entries.col, entries.data))
        np.maximum.at(ceiling, column, lowest[column] + 2 * lacking[row] / weight)
    most = distant_ceiling(problem).ravel()
    added = (np.minimum(ceiling, most) - working).reshape(model.shape)
    drawn = times(np.abs(model.stock_effect), added).ravel()  # demand that this stock adds in the item's channels
    return np.asarray(np.minimum(np.maximum(ceiling, working + 2 * drawn), most).reshape(model.shape))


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
    working = np.maximum(working, floor_ceiling(problem).ravel())
    rising = (profit.linear_term(model) >= 0).any(axis=1).repeat(model.shape[1])
    ceiling = np.where(rising & np.isfinite(implied), implied, np.minimum(working, implied))
    ceiling = np.where(np.isfinite(model.highest.ravel()) & (model.highest.ravel() < 1000 * working), implied, ceiling)
    return ceiling, ceiling >= implied
