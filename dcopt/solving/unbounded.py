"""Recession directions: levels that can rise for ever, at a gain or at no cost."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from dcopt.common.clock import NEVER
from dcopt.common.tolerances import FEASIBILITY, LEVEL_PRECISION, SOLVER_NOISE
from dcopt.common.values import LARGEST, Array
from dcopt.errors import UnboundedError
from dcopt.model import profit
from dcopt.model.catalogue import cover_matrix, first_row
from dcopt.model.elastic.power import is_elastic
from dcopt.model.problem import Problem
from dcopt.model.rows import CORE, SCALE
from dcopt.model.supply.fees import FEES, Fees
from dcopt.model.terms import Straight
from dcopt.program.matrix_form import MatrixForm
from dcopt.program.program import Program

_BREAKS = "terms.breaks"  # the name of a term that stands for price breaks


def refuse_unbounded(problem: Problem) -> None:
    """Raise if profit rises for ever, or nears a limit that no level reaches."""
    if FEES in problem.model.terms:
        problem = _with_large_orders(problem)
    if (free := free_stock(problem)).any():
        raise no_maximum(problem, free)
    if is_elastic(problem.model) and (vast := problem.scaled & (problem.typical_levels >= LARGEST)).any():
        raise UnboundedError(
            f"profit keeps rising with the level of {first_row(problem.model, vast)[1]} beyond {LARGEST:g}, since its "
            "elasticity is so near 1. Give that channel a capacity."
        )
    paying = _uncapped(problem) & (problem.gains["level"] > 0).reshape(problem.model.shape)
    if (paying.any() or any(rows.variables for rows in problem.objective.rows)) and (rising := _rising(problem)).any():
        raise no_maximum(problem, rising & paying if (rising & paying).any() else rising)


def _with_large_orders(problem: Problem) -> Problem:
    """The problem far out, where fees count for nothing and every price break applies."""
    model = problem.model
    terms = {name: term for name, term in model.terms.items() if name != FEES}
    term = model.terms[FEES]
    assert isinstance(term, Fees)
    true: dict[str, Any] = {"at_true_costs": None}  # which has the fees too
    far = replace(model, terms=terms | {_BREAKS: term.far_out(model)}, row_terms={}, suppliers={}, **true)
    return replace(problem, model=far)


def no_maximum(problem: Problem, endless: Array) -> UnboundedError:
    """The error for levels that are worth raising for ever."""
    at, name = first_row(problem.model, endless)
    remedy = "Give that channel a capacity."
    if isinstance(term := problem.model.terms.get(_BREAKS), Straight) and term.gain.flat[at] > 0:
        remedy = "That is so at its price break, within one cycle. Give it a capacity, or set look_ahead = true."
    return UnboundedError(
        f"profit has no maximum: it keeps rising with the level of {name}, because one more unit there earns at least "
        f"what it costs to hold. {remedy}"
    )


def _uncapped(problem: Problem) -> Array:
    return np.asarray(np.isinf(problem.model.highest) & np.isinf(problem.highest))


def _flat(problem: Problem) -> Array:
    """The levels with no bound, of which a unit left over costs nothing."""
    return np.asarray(_uncapped(problem) & (problem.gains["level"] == 0).reshape(problem.model.shape))


def free_stock(problem: Problem) -> Array:
    """The flat levels that always have some chance of being needed, and harm no limit and no other channel."""
    model = problem.model
    drawing = is_elastic(model) and (model.elasticity > 0) & (problem.gains[SCALE] > 0).reshape(model.shape)
    if not (free := _flat(problem) & ((model.mismatch > 0) | drawing)).any():
        return free
    free &= np.isinf(problem.demand.quantile(1.0)) | drawing
    free &= ((cover_matrix(model) >= 0) | (model.mismatch == 0)[:, :, None]).all(axis=1)
    for rows in problem.rows:
        free.ravel()[(problem.on_levels(rows) < 0).nonzero()[1]] = False
    return free


def _rising(problem: Problem) -> Array:
    """The levels that rise along a direction which every row allows for ever, and in which profit grows."""
    program = Program(problem, cuts=0)
    form = MatrixForm.of(program, program.objective, real=True)
    columns, rows = (np.where(np.isfinite(bounds), 0.0, bounds) for bounds in (form.columns, form.rows))
    width = problem.size.size
    columns[1, :width] = 1
    if is_elastic(problem.model):  # far out, a power is flat
        columns[:, len(CORE) * width : (len(CORE) + 1) * width] = 0
    found = replace(form, columns=columns, rows=rows, integer=form.integer & False).minimum(NEVER)
    assert found.values is not None
    growing = -found.bound > SOLVER_NOISE * problem.model.mismatch.mean()
    return np.asarray(growing & (found.values[:width] > FEASIBILITY).reshape(problem.model.shape))


def least_stock(problem: Problem, levels: Array) -> Array:
    """The same plan with flat levels lowered, by bisection, as far as each item's profit and the limits allow.

    An interior point leaves them anywhere above all demand.
    """
    model = problem.model
    if FEES in model.terms or not (idle := _flat(problem)).any():  # a smaller order might miss a supplier's terms
        return levels
    idle &= ~problem.scaled
    idle &= profit.cover(model, levels) > problem.demand.quantile(1.0) + FEASIBILITY * problem.size
    spare = idle * np.maximum(levels - np.maximum(model.lowest, model.on_hand + model.min_order), 0)
    pack = np.where(model.case_pack > 0, model.case_pack, np.nan)
    earned = profit.profits(model, levels, problem.demand).sum(axis=1) - LEVEL_PRECISION * problem.stakes.sum(axis=1)

    def less(shares: Array) -> Array:
        cut = spare * shares[:, None]
        return np.asarray(levels - np.where(model.case_pack > 0, np.floor(cut / pack) * pack, cut))

    def keeps_limits(lowered: Array) -> bool:
        rooms = ((each.room(problem, lowered), each.room(problem, levels)) for each in model.constraints.values())
        return all(after >= min(before, 0) for after, before in rooms)

    shares = np.zeros(len(levels))
    for step in 0.5 ** np.arange(1, 53) if spare.any() else ():
        as_good = profit.profits(model, less(shares + step), problem.demand).sum(axis=1) >= earned
        if keeps_limits(less(shares + step * as_good)):
            shares += step * as_good
    return less(shares)
