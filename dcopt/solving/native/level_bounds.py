"""The box-step method (Marsten, Hogan and Blankenship, 1975): levels are kept in a box, which grows where it binds.

One rule says where. At the prices of the shared limits, put a level on its bound. If the item then loses more than the
plan does against the Lagrangian bound, no better plan lies beyond. In fractions, the plan loses nothing.
"""

from __future__ import annotations

import numpy as np

from dcopt.common.tolerances import PRICING_GAP
from dcopt.common.values import Array, times
from dcopt.model.catalogue import cover_matrix, to_source
from dcopt.model.problem import Problem
from dcopt.model.rows import rows_of_entries
from dcopt.solving.native.pricing.lagrangian import DualSolution, Lagrangian
from dcopt.solving.native.subproblem.fractions import best_fractions

_FIRST = 16  # typical quantities: far above any ordinary plan, yet low enough to keep the master well scaled
_GROWTH = 100


def first_bounds(problem: Problem) -> Array:
    model = problem.model
    scale = np.maximum.reduce([problem.extent, np.abs(model.lowest), model.case_pack, model.min_order])
    scale = scale + to_source(problem.extent, model.ships_from)
    drawn = times(np.abs(model.stock_effect), scale)  # demand that stock in the item's channels adds
    return np.asarray(np.minimum(model.highest, _FIRST * np.maximum(scale, drawn)))


def grown(problem: Problem, bounds: Array, where: Array) -> Array:
    """The bounds, raised for each item with a marked level, since that level moves the demand of the others."""
    items = where.reshape(bounds.shape).any(axis=1, keepdims=True)
    return np.where(items, np.minimum(_GROWTH * bounds, problem.model.highest), bounds)


def useful(problem: Problem, bounds: Array) -> Array:
    """The levels of which more than their bound could earn more, meet some limit, or draw away a shortage."""
    model = problem.model
    matrix = cover_matrix(model)
    found = (problem.gains["level"] > 0) | problem.scaled.ravel()
    # Stock that draws another channel's demand away can stand in for that channel's own.
    cross = np.maximum(matrix, 0) * (1 - np.eye(model.shape[1]))  # (items, the channel moved, the channel stocked)
    relief = times(cross.swapaxes(1, 2), -problem.gains["shortage"].reshape(model.shape)).ravel()
    relieves = problem.gains["level"] + relief > 0
    for rows in problem.rows:
        on_levels = problem.on_levels(rows)
        lacking = rows.bound - on_levels.maximum(0) @ model.lowest.ravel() - on_levels.minimum(0) @ bounds.ravel()
        if "shortage" in rows.terms:
            lacking += rows.magnitude({"shortage": problem.size.ravel()})
            limited = abs(rows.terms["shortage"]).sum(axis=0).reshape(model.shape)
            relieves |= times(cross.swapaxes(1, 2), limited).ravel() > 0
        room = (bounds - model.lowest).ravel()[on_levels.indices]
        found[
            on_levels.indices[(on_levels.data > 0) & (on_levels.data * room < 2 * lacking[rows_of_entries(on_levels)])]
        ] = True
    shortage = (4 * problem.size + np.maximum(model.case_pack, model.min_order))[:, :, None]
    found |= relieves & np.any((cross > 0) & (cross * bounds[:, None, :] < shortage), axis=1).ravel()
    return np.asarray(found.reshape(model.shape) & (bounds < np.minimum(model.highest, problem.highest)))


def binding(
    problem: Problem, bounds: Array, lagrangian: Lagrangian, dual: DualSolution, among: Array, loss: float
) -> Array:
    """Those of some levels beyond whose bound a plan may lose less than `loss` against the Lagrangian bound."""
    shape = dual.levels.shape
    found = np.zeros(shape, bool)
    item, channel = np.nonzero(among.reshape(shape))
    if item.size:
        items, gains = lagrangian.items.take(item), lagrangian.priced(dual.prices).take(item)
        edge = bounds.reshape(shape)[item, channel]
        items.low[np.arange(item.size), channel] = edge
        items.high[:] = grown(problem, bounds, among).reshape(shape)[item]
        gain = items.value(gains, best_fractions(items, gains)) - items.value(gains, dual.response.levels[item])
        noise = PRICING_GAP * lagrangian.stakes[item] * edge / items.size[np.arange(item.size), channel]
        found[item, channel] = gain > noise - loss
    return found.reshape(bounds.shape)
