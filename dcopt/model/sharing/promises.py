"""Service levels and fill rates of rows that share stock, as least covers.

Such a row's service rises with its source's level, so bisection finds the least that keeps a promise. That is exact
where no other level matters. Where the row has stock of its own, the levels that keep a promise are no convex set.
It is then kept by a corner of that set, which is the most profitable one near some given levels.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from dcopt.common.lazy import sparse
from dcopt.common.values import Array
from dcopt.demand.demand import Demand
from dcopt.model import profit
from dcopt.model.catalogue import Catalogue, at_source, cover_matrix, served, to_source
from dcopt.model.rows import Matrix
from dcopt.model.selection import chosen

_HALVINGS = 42  # which leave only rounding
_CORNERS = np.linspace(0, 1, 13)  # shares of the way to the own stock that would keep a promise alone
_FAR = 1e3  # typical quantities, beyond which no promise is taken to hold

Holds = Callable[[profit.Figures], Array]


def levers(model: Catalogue) -> Array:
    """For each row whose figures depend on a source's stock, that channel; else −1."""
    return np.asarray(np.max([np.full(model.shape, -1), *(part.lever for part in profit.sharing(model))], axis=0))


def _free(model: Catalogue, promised: Array) -> Array:
    """The rows, other than sources, whose cover a plan can move and on which these rows' promises depend."""
    lever = levers(model)
    member = at_source(to_source(promised, lever) > 0, lever) > 0
    own = np.arange(model.shape[1])
    if not (others := member & (lever != own)).any():
        return np.asarray(others)
    movable = (model.highest > model.lowest)[:, None, :] & (lever[:, :, None] != own)
    return np.asarray(others & np.any((cover_matrix(model) != 0) & movable, axis=2))


def is_restricted(model: Catalogue, promised: Array) -> bool:
    """Whether least covers ask more than these rows' promises do."""
    return bool(_free(model, promised & (levers(model) >= 0)).any())


def least_covers(model: Catalogue, promised: Array, holds: Holds, around: Array, size: Array) -> Array:
    """Covers at which these rows keep a promise: −∞ where none is needed, and ∞ where none will do."""
    lever = levers(model)
    sources, free = to_source(promised, lever) > 0, _free(model, promised)
    far = _FAR * (size + to_source(size, lever))

    def least(levels: Array, moving: Array, group: Array) -> Array:
        """The levels, with the least of the moving ones that keep the promises of their group."""
        low, high = np.where(moving, model.lowest, levels), np.where(moving, model.lowest + far, levels)
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            enough = to_source(promised & ~holds(profit.figures(model, middle)), group) == 0
            low, high = np.where(enough, low, middle), np.where(enough, middle, high)
        return np.where(moving & (low == model.lowest), low, high)

    corner = least(around, sources, lever)
    if (stocked := free & promised & (model.highest > model.lowest)).any():
        alone = least(np.where(sources, model.lowest, around), stocked, np.where(stocked, np.arange(len(far.T)), -1))
        more = _CORNERS[:, None, None] * np.maximum(np.minimum(alone, model.highest) - around, 0) * stocked
        more = np.where(served(model).demand.discrete, np.ceil(more - 1e-6), more)
        corners = least(np.minimum(around + more, model.highest), sources, lever)
        tried = np.where(sources, np.maximum(corners, around - to_source(more, lever)), corners)
        excess = np.maximum(corners - model.highest, 0).sum(axis=2)
        best = np.lexsort((-profit.profits(model, tried).sum(axis=2), excess), axis=0)[0]
        corner = corners[best, np.arange(len(best))]
    covers = np.where(corner > model.lowest + far * 0.99, np.inf, profit.cover(model, corner))
    return np.where(sources | free, covers, -np.inf)


def promised_covers(model: Catalogue, link: Array, demand: Demand, mean: Array) -> Array:
    """The least covers of this demand that keep the model's promises by themselves, or −∞.

    A promise for a row that `link` folds into a source counts for that. `mean` is what a fill rate is a share of.
    """
    covers = np.full(model.shape, -np.inf)
    constraints: Mapping[str, Any] = getattr(model, "constraints", {})
    for promise in (each for each in constraints.values() if each.each_row and each.min):
        rows = chosen(model, promise.where)
        rows = np.flatnonzero(rows | (to_source(rows, link) > 0))
        some = demand.take(rows)
        low, high = some.mean - 2 * np.abs(mean.flat[rows]), some.quantile(min(promise.min, 1 - 1e-9))
        if promise.kind == "fill_rate":
            high = some.quantile(1 - 1e-9)
            for _ in range(_HALVINGS):
                middle = (low + high) / 2
                enough = some.shortage(middle) <= (1 - promise.min) * mean.flat[rows]
                low, high = np.where(enough, low, middle), np.where(enough, middle, high)
        covers.flat[rows] = np.maximum(covers.flat[rows], high)
    return covers


def totals_are_exact(model: Catalogue, codes: Array) -> bool:
    """Whether `for_totals` is exact for these groups: each pool lies in one, and only its source has stock."""
    lever = levers(model)
    counted = (lever >= 0) & (at_source(to_source(codes >= 0, lever), lever) > 0)
    stocked = (model.ships_from >= 0) & (model.highest > 0)
    return not np.any(counted & (stocked | (codes != at_source(codes, lever))))


def for_totals(model: Catalogue, groups: Matrix, around: Array, demand: Demand) -> profit.Totals:
    """From sums over rows to weights on the program's own variables."""
    totals = profit.Totals(groups, groups, sparse.csr_array(groups.shape), np.zeros(groups.shape[0]))
    for part in reversed(profit.sharing(model)):
        totals = part.in_totals(totals, around, demand)
    return totals._replace(wanted=sparse.csr_array(totals.wanted), short=sparse.csr_array(totals.short))
