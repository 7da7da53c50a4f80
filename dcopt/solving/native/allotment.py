"""Resource allocation by bisection on one multiplier for each warehouse, as a presolve.

Where an item's transfers are under no other shared limit, they are a problem of their own. It is separable and concave,
so equal marginal gains solve it exactly: in fractions, or in packs of one size.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from dcopt.common.tolerances import LEVEL_PRECISION, ON_A_LOT
from dcopt.common.values import Array, read_only
from dcopt.errors import InfeasibleError
from dcopt.model.catalogue import Catalogue, at_source, to_source
from dcopt.model.problem import Problem
from dcopt.model.rows import Role
from dcopt.model.sharing.transfers import TRANSFERS, Transfers
from dcopt.model.supply import tariff
from dcopt.solving.native.decomposition import is_coupled, items_of
from dcopt.solving.native.level_bounds import first_bounds
from dcopt.solving.native.subproblem.branch_and_bound import best_levels
from dcopt.solving.native.subproblem.items import Gains, Items

_HALVINGS = 44  # of a price, which leave only rounding


class Allotted(NamedTuple):
    """A problem with some transfers fixed."""

    problem: Problem
    prices: Array  # of the stock that each row draws on; NaN where it is not fixed


def allotted(problem: Problem) -> Allotted | None:
    """None if no transfers can be settled apart."""
    model, term = problem.model, problem.model.terms.get(TRANSFERS)
    if not isinstance(term, Transfers) or is_coupled(problem) or not (apart := _apart(problem) & term.limited).any():
        return None
    rows = np.flatnonzero(at_source(apart, model.supplied_by))
    group = at_source(np.cumsum(apart).reshape(model.shape) - 1, model.supplied_by).flat[rows].astype(np.intp)
    most = np.minimum(model.highest, model.lowest + at_source(term.available, model.supplied_by))
    items, gains, _ = items_of(problem, np.where(model.supplied_by < 0, first_bounds(problem), most))
    order = np.argsort(group, kind="stable")
    rows, group = rows[order], group[order]
    room = term.available[apart] + np.bincount(group, model.on_hand.flat[rows])
    found, price = _equal_margins(items.take(rows), gains.take(rows), group, room)

    levels, prices = np.full((2, *model.shape), np.nan)
    levels.flat[rows], prices.flat[rows] = found, price[group]
    terms = {**model.terms, TRANSFERS: replace(term, limited=term.limited & ~apart)}
    changes: dict[str, Any] = {"terms": terms, "held": read_only(levels)}
    fixed = replace(model, **changes)
    rest = replace(problem, model=fixed)
    vars(rest).update(demand=problem.demand, size=problem.size, extent=problem.extent)
    return Allotted(rest, prices)


def is_allotted(model: Catalogue) -> bool:
    """Whether all transfers can be settled so, unless limits tie them."""
    return not _uneven(model, model.highest > 0).any()


def _uneven(model: Catalogue, ordering: Array) -> Array:
    """The stores among those `ordering` that have fixed costs, or other packs than their warehouse's other stores."""
    stores = model.supplied_by
    pack = to_source(model.case_pack * ordering, stores) / np.maximum(to_source(ordering, stores), 1)
    unlike = ~np.isclose(model.case_pack, at_source(pack, stores), rtol=1e-12, atol=0)
    return np.asarray(
        (unlike | tariff.has_tiers(model) | (model.min_order > model.case_pack)) & ordering & (stores >= 0)
    )


def _apart(problem: Problem) -> Array:
    """The warehouses whose stores are even, and share no other limit."""
    model = problem.model
    ordering, limited = model.highest > model.lowest, np.zeros(model.shape, bool)
    for name in model.constraints:
        for rows in (each for each in problem.rows_of(name) if each.role is Role.TOTAL):
            limited.ravel()[np.concatenate([each.indices[each.data != 0] for each in rows.terms.values()])] = True
    return np.asarray(to_source(limited & ordering | _uneven(model, ordering), model.supplied_by) == 0)


def _equal_margins(items: Items, gains: Gains, group: Array, room: Array) -> tuple[Array, Array]:
    """The levels, whose sum in each rising `group` is within its `room`, and each group's price."""

    def respond(some: Items, their: Gains, price: Array) -> Array:
        return best_levels(some, Gains(their.linear - price[:, None], their.mismatch))[:, 0]

    noise = ON_A_LOT * np.bincount(group, items.size[:, 0] + np.abs(items.low[:, 0]))
    low, high = np.zeros((2, room.size))
    more = respond(items, gains, low[group])
    short = np.bincount(group, more) > room + noise
    np.maximum.at(high, group, 2 * np.abs(gains.linear + gains.mismatch * items.diagonal)[:, 0] * short[group])
    less, rows = more.copy(), np.flatnonzero(short[group])
    some, their = items.take(rows), gains.take(rows)
    if rows.size:
        less[rows] = respond(some, their, high[group[rows]] + 1e-100)
    if np.any(np.bincount(group, less) > room + noise) or not items.allow(less[:, None]).all():
        raise InfeasibleError("a warehouse lacks the stock that its stores' promises need.")
    for _ in range(_HALVINGS):
        # A row that responds alike at both ends does so in between, and drops out.
        apart = more[rows] - less[rows] > LEVEL_PRECISION * some.size[:, 0]
        if not apart.any():
            break
        if apart.mean() < 0.7:
            rows, some, their = rows[apart], some.take(np.flatnonzero(apart)), their.take(np.flatnonzero(apart))
        middle, tried = (low + high) / 2, less.copy()
        tried[rows] = respond(some, their, middle[group[rows]])
        fits = np.bincount(group, tried) <= room + noise
        low, high = np.where(fits, low, middle), np.where(fits, middle, high)
        more, less = np.where(fits[group], more, tried), np.where(fits[group], tried, less)
    pack = np.zeros(group.size) if items.lots is None else items.lots.pack[:, 0]
    return less + _shared_out(more - less, pack, group, room - np.bincount(group, less), noise), high


def _shared_out(wanted: Array, pack: Array, group: Array, left: Array, noise: Array) -> Array:
    """What is left, shared in proportion among rows that gain alike from it. Packs go by the running total."""
    unit = np.where(pack > 0, pack, 1)
    left = np.maximum(left[group], 0)
    left = np.where(pack > 0, np.floor((left + noise[group]) / unit), left)
    wanted = np.where(pack > 0, np.round(wanted / unit), wanted)
    total = np.bincount(group, wanted)[group]
    share = np.minimum(left / np.where(total > 0, total, 1), 1)
    packs = np.where(pack > 0, wanted, 0)
    running = np.cumsum(packs)
    running -= (running - packs)[np.searchsorted(group, group)]
    whole = np.floor(share * running + 1e-7) - np.floor(share * (running - packs) + 1e-7)
    return np.where(pack > 0, whole * pack, share * wanted)
