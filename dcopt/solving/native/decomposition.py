"""The block-angular form of a problem: items with promises of their own, and the limits that they share."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from dcopt.common.tolerances import FEASIBILITY, LIMIT_EXCESS, ROUNDING
from dcopt.common.values import LARGEST, Array, in_packs, times
from dcopt.errors import InfeasibleError
from dcopt.model.catalogue import cover_matrix
from dcopt.model.elastic.power import Curve, is_elastic
from dcopt.model.problem import Problem
from dcopt.model.rows import CORE, SCALE, Role, Rows, rows_of_entries
from dcopt.model.sharing.shipping import SHIPPING
from dcopt.model.supply.fees import FEES, SAVED
from dcopt.solving.native.pricing.lagrangian import Lagrangian
from dcopt.solving.native.subproblem.elastic import Elastic
from dcopt.solving.native.subproblem.items import Covers, Fills, Gains, Items, Lots, clip, per_item
from dcopt.solving.native.subproblem.spatial import relaxed

PROMISES = (Role.LEAST_COVER, Role.MOST_COVER, Role.FILL_RATE)
_MOST_BRANCHING_ITEMS = 20  # beyond these, one item's gap hardly counts
_KNEE = 0.02  # of a typical quantity; where demand costs a penalty, no level below that pays
_MOST_WHOLE_CHANNELS = 10  # an item's branching doubles with each


def obstacle(problem: Problem) -> str | None:
    """Why the native solver cannot take this problem's objective or items, if it cannot."""
    model = problem.model
    for name in (name for name in model.terms if name != FEES):
        form = model.terms[name].lower(model, problem.demand)
        concave = name == SHIPPING or not np.any(form.gains.get("shortage", 0) > 0)
        if not (concave and all(_accepted(problem, rows) and not rows.variables for rows in form.rows)):
            return f"it cannot take the term {name}"
    many = len(model.channels) > _MOST_WHOLE_CHANNELS and is_coupled(problem)
    if many and np.count_nonzero(model.case_pack + model.min_order, axis=1).max() > _MOST_WHOLE_CHANNELS:
        return f"it takes whole orders in at most {_MOST_WHOLE_CHANNELS} channels that are tied by demand or shipping"
    return None


def declined(problem: Problem) -> Iterator[str]:
    """The constraints that the native solver cannot take."""
    for name, constraint in problem.model.constraints.items():
        if constraint.needs_scenarios or not all(_accepted(problem, rows) for rows in problem.rows_of(name)):
            yield name


def _accepted(problem: Problem, rows: Rows) -> bool:
    plain = rows.terms.keys() <= {*CORE, SAVED} and not rows.equal
    concave = "shortage" not in rows.terms or bool(np.all(rows.terms["shortage"].data <= 0))
    plain &= "shortage" not in rows.terms or not problem.scaled.flat[rows.terms["shortage"].indices].any()
    return rows.role in (Role.TOTAL, *PROMISES) and plain and concave


def is_coupled(problem: Problem) -> bool:
    """Whether any channel's stock moves or meets another's demand."""
    model = problem.model
    own = np.diagonal(model.stock_effect, axis1=1, axis2=2)
    return problem.pooled is not None or bool(np.count_nonzero(model.stock_effect) > np.count_nonzero(own))


def lagrangian_of(problem: Problem, bounds: Array) -> tuple[Lagrangian, Array]:
    """The problem with levels up to `bounds`, and what one unit of each shared row is in money."""
    return with_limits(*items_of(problem, bounds), [rows for rows in problem.rows if rows.role is Role.TOTAL])


def items_of(problem: Problem, bounds: Array) -> tuple[Items, Gains, Array]:
    """The items with levels up to `bounds`, their objectives, and the stakes of their rows.

    Where no channel moves another's demand, each row is an item of its own.
    """
    model = problem.model
    demand = problem.demand.with_tables() if model.integer else problem.demand
    shape = model.shape if is_coupled(problem) else (model.present.size, 1)
    if shape == model.shape:
        matrix = cover_matrix(model)
    else:
        matrix = 1 - np.diagonal(model.stock_effect, axis1=1, axis2=2).reshape(-1, 1, 1)
        demand = demand.take(np.arange(model.present.size).reshape(shape))
    pooled = problem.pooled and replace(problem.pooled, guess=problem.pooled.guess.copy())
    terms = model.on_hand, model.case_pack, in_packs(model.min_order, model.case_pack)
    lots = Lots(*(each.reshape(shape) for each in terms)) if model.integer else None
    size, low, high = (each.reshape(shape) for each in (problem.extent, model.lowest, bounds))
    items = on_lots(Items(demand, matrix, size, low, high, *_promises(problem, shape), lots, pooled))
    if lots:  # bound propagation finds at once a limit on one row that lies between two packs
        on_lots(
            items.within(
                problem.lowest.reshape(shape),
                np.minimum(model.highest, problem.highest).clip(max=LARGEST).reshape(shape),
            )
        )
    gains = Gains(problem.gains["level"].reshape(shape), -problem.gains["shortage"].reshape(shape))
    if is_elastic(model):
        items, gains = _with_elasticities(problem, items, gains)
    least = problem.stakes.min(initial=problem.stake, where=problem.stakes > 0)
    stakes = np.maximum(problem.stakes, least).reshape(shape)
    return items, gains, stakes


def is_relaxed(problem: Problem) -> bool:
    """Whether elastic items respond to prices by their concave relaxation, and not by their global optimum.

    The searches among whole orders need that. So do many coupled items, of which each would branch at each price.
    """
    model = problem.model
    many = is_coupled(problem) and len(model.items) > _MOST_BRANCHING_ITEMS
    return FEES in model.terms or ((model.integer or many) and any(each.role is Role.TOTAL for each in problem.rows))


def _with_elasticities(problem: Problem, items: Items, gains: Gains) -> tuple[Items, Gains]:
    shape = items.low.shape
    curve = Curve(*(each.reshape(shape) for each in problem.curve))
    rows = curve.elasticity > 0
    earned = problem.gains.get(SCALE, np.zeros(rows.size)).reshape(shape) * rows
    weight = np.maximum(gains.mismatch, np.abs(earned) / problem.base_size.reshape(shape))
    divisor = np.where(weight > 0, weight, np.inf)
    lost = np.where(rows, gains.mismatch / divisor, 1)
    guess = np.where(rows, problem.typical_levels.reshape(shape), items.demand.mean)
    elastic = Elastic.of(curve, items.demand, lost, earned / divisor, guess)
    items = replace(items, elastic=elastic)
    model = problem.model
    if is_relaxed(problem):
        if shape[1] > 1 and not model.integer:  # Newton's method cannot follow a power all the way to 0
            knee = _KNEE * items.size * (elastic.earned < elastic.lost * items.demand.mean * (1 - FEASIBILITY))
            items = replace(items, elastic=replace(elastic, knee=knee * (items.low == 0)))
        whole = on_lots(items.within(model.lowest.reshape(shape), np.minimum(model.highest, LARGEST).reshape(shape)))
        items = relaxed(items, whole.low, whole.high)
    return items, Gains(gains.linear, weight)


def on_lots(items: Items) -> Items:
    """The items with their bounds moved inwards, to levels that can be ordered."""
    if items.lots is None:
        return items
    low = items.lots.around(items.low, items.size)[1]
    high = items.lots.around(items.high, items.size)[0]
    if np.any(low > high):
        raise InfeasibleError("no whole order lies within the bounds of a level.")
    return items.within(low, high)


def _promises(problem: Problem, shape: tuple[int, int]) -> tuple[Covers | None, Fills | None]:
    """The tightest service levels and fill rate of each row."""
    promises = [rows for rows in problem.rows if rows.role in PROMISES]
    if not promises:
        return None, None
    bounds = np.full((len(PROMISES), problem.size.size), -np.inf)
    share = np.ones(problem.size.size)
    for rows in promises:
        tightest = bounds[PROMISES.index(rows.role)]
        tightest[rows.positions] = np.maximum(tightest[rows.positions], rows.bound)
        if rows.role is Role.FILL_RATE:
            share[rows.positions] = np.minimum(share[rows.positions], rows.terms["level"].data)
    low, high, filled = bounds.reshape(-1, *shape)
    mean = problem.demand.mean.reshape(shape)
    share = share.reshape(shape)
    covers = Covers(low, -high) if np.isfinite(bounds[:2]).any() else None
    fills = Fills(share, np.where(np.isfinite(filled), share * mean, np.inf), (1 - share) * mean)
    return covers, fills if np.isfinite(filled).any() else None


def _in_slots(shared: Sequence[Rows], count: int, width: int) -> tuple[Array, dict[str, Array]]:
    """A slot for each pair of an item and a limit that covers it: the limit's number, and its weights by variable."""
    firsts = np.cumsum([0, *(rows.bound.size for rows in shared)])
    entries = [
        (name, first + rows_of_entries(matrix), matrix)
        for rows, first in zip(shared, firsts, strict=False)
        for name, matrix in rows.terms.items()
    ]
    pairs = [matrix.indices.astype(np.intp) // width * firsts[-1] + row for _, row, matrix in entries]
    distinct, pair_of = np.unique(np.concatenate([np.empty(0, np.intp), *pairs]), return_inverse=True)
    item, number = np.divmod(distinct, firsts[-1] or 1)
    covering = np.bincount(item, minlength=count)
    slot = np.arange(item.size) - (np.cumsum(covering) - covering)[item]
    limit = np.full((max(covering.max(), 1), count), firsts[-1])
    limit[slot, item] = number
    weights = {name: np.zeros((*limit.shape, width)) for name in {"level", *(each[0] for each in entries)}}
    for (name, _, matrix), slots in zip(
        entries, np.split(slot[pair_of], np.cumsum([len(each) for each in pairs], dtype=int)), strict=False
    ):
        weights[name].reshape(len(limit), -1)[slots, matrix.indices] = matrix.data
    return limit, weights


def with_limits(items: Items, gains: Gains, stakes: Array, shared: Sequence[Rows]) -> tuple[Lagrangian, Array]:
    limit, weights = _in_slots(shared, *stakes.shape)
    on_levels = weights["level"]
    on_shortages = weights.get("shortage")
    if "cover" in weights:
        on_levels += times(items.matrix.swapaxes(1, 2), weights["cover"])
    bound = np.concatenate([np.empty(0), *(rows.bound for rows in shared)])
    sizes = [np.empty(0), *(np.inf + 0 * rows.bound if rows.limit_size is None else rows.limit_size for rows in shared)]

    magnitude = np.abs(on_levels) if on_shortages is None else np.abs(on_levels) - on_shortages
    coverage, extent = (
        np.bincount(limit.ravel(), per_item(each).ravel(), bound.size + 1)[:-1]
        for each in ((magnitude > 0) * stakes, magnitude * items.size)
    )
    coverage[coverage == 0] = stakes.min()
    unit = coverage / np.where(extent > 0, extent, 1)
    # A limit may be far smaller than its terms, and is held to its own size as far as rounding allows.
    excess = clip(FEASIBILITY / 10 * np.concatenate(sizes) * unit, ROUNDING * coverage, LIMIT_EXCESS * coverage)
    scale = np.append(unit, 0)[limit][:, :, None]
    on_shortages = None if on_shortages is None else on_shortages * scale
    return Lagrangian(
        items, gains, per_item(stakes), limit, on_levels * scale, on_shortages, bound * unit, coverage, excess
    ), unit
