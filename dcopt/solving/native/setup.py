"""From a problem's rows to the native solver's items and shared limits."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from dcopt.common.values import Array, in_packs, times
from dcopt.errors import InfeasibleError
from dcopt.model import profit
from dcopt.model.catalogue import cover_matrix
from dcopt.model.model import Model
from dcopt.model.problem import Problem
from dcopt.model.rows import Rows
from dcopt.solving.native.items import Covers, Fills, Gains, Items, Lots, per_item
from dcopt.solving.native.market import Market


def is_shared(rows: Rows) -> bool:
    """Whether each row is a total, to be priced. Other rows are promises, which stay with their item."""
    return rows.positions is None


def is_coupled(model: Model) -> bool:
    """Whether any channel's stock moves another's demand."""
    own = np.diagonal(model.stock_effect, axis1=1, axis2=2)
    return bool(np.count_nonzero(model.stock_effect) > np.count_nonzero(own))


def market_of(problem: Problem, ceiling: Array) -> tuple[Market, Array]:
    """The problem with levels up to `ceiling`, and what one unit of each shared row is in the market's money.

    Where no channel moves another's demand, each row is an item of its own.
    """
    model, matrix, demand = problem.model, cover_matrix(problem.model), problem.demand
    shape = model.shape if is_coupled(model) else (model.present.size, 1)
    if shape != model.shape:
        matrix = np.diagonal(matrix, axis1=1, axis2=2).reshape(-1, 1, 1)
        demand = demand.take(np.arange(model.present.size).reshape(shape))
    lots = _lots(model, shape)
    items = Items(
        demand,
        matrix,
        problem.size.reshape(shape),
        model.lowest.reshape(shape),
        ceiling.reshape(shape),
        *_promises(problem, shape),
        lots,
    )
    gains = Gains(profit.linear_term(model).reshape(shape), model.mismatch.reshape(shape))
    stakes = np.where(
        problem.stakes > 0, problem.stakes, problem.stakes.min(initial=problem.stake, where=problem.stakes > 0)
    )
    return _with_limits(on_lots(items), gains, stakes.reshape(shape), list(filter(is_shared, problem.rows)))


def on_lots(items: Items) -> Items:
    """The items with their bounds moved inwards, to levels that can be ordered."""
    if items.lots is None:
        return items
    noise = 1e-12 * (items.size + np.abs(items.low))
    low = items.lots.above(items.low - noise * (items.lots.pack > 0))
    high = items.lots.below(items.high + 1e-12 * np.abs(items.high) * (items.lots.pack > 0))
    if np.any(low > high):
        raise InfeasibleError("no order fills a backlog within the capacity.")
    return items.within(low, high)


def _lots(model: Model, shape: tuple[int, int]) -> Lots | None:
    if not model.integer:
        return None
    minimum = in_packs(model.min_order, model.case_pack)
    return Lots(*(each.reshape(shape) for each in (model.on_hand, model.case_pack, minimum)))


def _promises(problem: Problem, shape: tuple[int, int]) -> tuple[Covers | None, Fills | None]:
    """The tightest service levels and fill rate of each row."""
    promises, count = [rows for rows in problem.rows if not is_shared(rows)], problem.size.size
    if not promises:
        return None, None
    bounds, share = np.full((3, count), -np.inf), np.ones(count)
    for rows in promises:
        tightest = bounds[promise_kind(rows)]
        tightest[rows.positions] = np.maximum(tightest[rows.positions], rows.bound)
        if "shortage" in rows.terms:
            share[rows.positions] = np.minimum(share[rows.positions], rows.terms["level"].data)
    low, high, filled = bounds.reshape(3, *shape)
    mean, share = problem.demand.mean.reshape(shape), share.reshape(shape)
    return (
        Covers(low, -high) if np.isfinite(bounds[:2]).any() else None,
        Fills(share, np.where(np.isfinite(filled), share * mean, np.inf), (1 - share) * mean)
        if np.isfinite(filled).any()
        else None,
    )


def promise_kind(rows: Rows) -> int:
    """0 for a lowest cover, 1 for a highest, and 2 for a fill rate."""
    return 2 if "shortage" in rows.terms else int(rows.terms["cover"].data[0] < 0)


def _with_limits(items: Items, gains: Gains, stakes: Array, shared: Sequence[Rows]) -> tuple[Market, Array]:
    (count, width), bound = stakes.shape, np.concatenate([np.empty(0), *(rows.bound for rows in shared)])
    firsts = np.cumsum([0, *(rows.bound.size for rows in shared)])
    entries = [
        (name, first + np.repeat(np.arange(rows.bound.size), np.diff(matrix.indptr)), matrix)
        for rows, first in zip(shared, firsts, strict=False)
        for name, matrix in rows.terms.items()
    ]
    # One slot for each pair of an item and a limit that covers it.
    keys = np.concatenate(
        [
            np.empty(0, np.intp),
            *(matrix.indices.astype(np.intp) // width * bound.size + row for _, row, matrix in entries),
        ]
    )
    order = np.argsort(keys, kind="stable")
    fresh = np.diff(keys[order], prepend=-1) > 0
    item, number = np.divmod(keys[order][fresh], bound.size or 1)
    covering = np.bincount(item, minlength=count)
    slot, slots = np.arange(item.size) - (np.cumsum(covering) - covering)[item], max(covering.max(), 1)
    limit, slot_of = np.full((slots, count), bound.size), np.empty(keys.size, np.intp)
    limit[slot, item], slot_of[order] = number, slot[np.cumsum(fresh) - 1]

    terms, start = {name: np.zeros((slots, stakes.size)) for name in {"level", *(each[0] for each in entries)}}, 0
    for name, row, matrix in entries:
        terms[name][slot_of[start : start + row.size], matrix.indices] = matrix.data
        start += row.size
    on_levels, on_covers, on_shortages = (
        terms[name].reshape(slots, count, width) if name in terms else None for name in ("level", "cover", "shortage")
    )
    assert on_levels is not None
    if on_covers is not None:
        on_levels += times(items.matrix.swapaxes(1, 2), on_covers)

    weights = np.abs(on_levels) if on_shortages is None else np.abs(on_levels) - on_shortages
    coverage, extent = (
        np.bincount(limit.ravel(), per_item(each).ravel(), bound.size + 1)
        for each in ((weights > 0) * stakes, weights * items.size)
    )
    coverage[coverage == 0] = stakes.min()
    unit = coverage / np.where(extent > 0, extent, 1)
    scale = unit[limit][:, :, None]
    market = Market(
        items,
        gains,
        per_item(stakes),
        limit,
        on_levels * scale,
        None if on_shortages is None else on_shortages * scale,
        bound * unit[:-1],
        coverage[:-1],
    )
    return market, unit[:-1]
