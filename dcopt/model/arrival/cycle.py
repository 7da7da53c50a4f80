"""From a model with order days, an end of demand or fees to a `Cycle`."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from dcopt.common.values import Array, read_only, times
from dcopt.model import profit
from dcopt.model.arrival.course import Course, periods_left, refuse_strong_effects
from dcopt.model.arrival.look_ahead import extra_overage, safety_stock
from dcopt.model.arrival.mixture import Weights, mixtures
from dcopt.model.arrival.models import LIFE, Cycle, Outcomes, dumping
from dcopt.model.arrival.projection import Projection
from dcopt.model.arrival.stay import cost_of_staying
from dcopt.model.catalogue import has_fees, looks_ahead, order_cycles
from dcopt.model.lives.choice import choose_lives
from dcopt.model.lives.costs import LifeCosts
from dcopt.model.lives.horizons import economic_lives
from dcopt.model.lives.premiums import with_choice
from dcopt.model.lives.stopping import OneCycle
from dcopt.model.model import Model
from dcopt.model.supply import tariff
from dcopt.model.supply.fees import FEES, Fees
from dcopt.model.terms import Straight, Term


def cycle_model(model: Model, projection: Projection, fields: Mapping[str, Any]) -> Cycle:
    """`fields` are those of the model's `Arrival`."""
    if not (selling := periods_left(model) > 0).all():  # stock that is gone draws nothing, and nothing is drawn to it
        model = replace(model, stock_effect=model.stock_effect * selling[:, :, None] * selling[:, None, :])
    left = np.maximum(periods_left(model), 1)
    cycles = np.minimum(order_cycles(model), left).astype(int)
    refuse_strong_effects(model, cycles)
    charged = tariff.under_a_supplier(model) | tariff.has_tiers(model)
    closed = (model.next_order > 0) | (~selling & (projection.stock >= 0))
    fields = {**fields, "closed": closed, "floor": np.where(charged | closed, projection.stock, fields["floor"])}
    choosing = charged & ~closed & looks_ahead(model)
    guesses, horizons = economic_lives(model, cycles, choosing) if choosing.any() else (cycles, 0 * cycles)
    course = Course(model, projection, guesses, max(horizons.max(), cycles.max()))
    outcomes = Outcomes(course, cycles)
    true = _of_lives(outcomes, cycles, fields)
    if not looks_ahead(model):
        return true

    chosen = choose_lives(model, LifeCosts(course, cycles, horizons), OneCycle(true)) if choosing.any() else None
    lives = np.minimum(chosen.periods.reshape(model.shape), left).astype(int) if chosen else cycles
    cycle = true if np.array_equal(lives, cycles) else _of_lives(outcomes, lives, fields)
    extra = extra_overage(cycle, projection.own if lives.max() == 1 else cycle.demand, model.delay, lives)
    extra = extra + cost_of_staying(model, lives, partial(safety_stock, cycle, lives * projection.own.mean))
    cycle = replace(cycle, extra_overage=read_only(extra), at_true_costs=_spread_over(true, lives))
    return with_choice(cycle, chosen, choosing) if chosen else cycle


def _spread_over(true: Cycle, lives: Array) -> Cycle:
    """The cycle at true costs, which bears its share of the fees and savings of orders with these lives."""
    if FEES not in true.terms:
        return replace(true, constraints={})
    shares = true.outcomes.totals.periods / np.cumsum(true.outcomes.course.discounts)[lives - 1]
    of_suppliers = np.zeros(len(true.suppliers) + 1)
    np.maximum.at(of_suppliers, tariff.supplier_groups(true).codes, shares * ~true.closed)
    fees = Fees(supplier_share=of_suppliers[:-1], row_share=shares)
    return replace(true, constraints={}, terms={**true.terms, FEES: fees})


def _of_lives(outcomes: Outcomes, lives: Array, fields: Mapping[str, Any]) -> Cycle:
    course, model = outcomes.course, outcomes.course.model
    cover = outcomes.totals.left.matrix
    totals = outcomes.totals if lives is outcomes.cycles else course.totals(lives)

    def weigh(count: int, rows: Array) -> list[Weights]:
        return [Weights(*course.weights(count, rows), ~model.backorder.ravel()[rows])]

    [mixed] = mixtures(course, lives, cover, weigh)
    per_level = profit.linear_term(model)
    dumped = dumping(course, lives)
    gain = times(totals.levels.matrix.swapaxes(1, 2), per_level) - times(totals.left.matrix.swapaxes(1, 2), dumped)
    constant = (model.margin + model.overage) * totals.base_demand + per_level * totals.levels.offset
    overage = model.overage * np.einsum("ijj->ij", totals.levels.matrix) + dumped
    terms: dict[str, Term] = {**fields["terms"], **({FEES: Fees()} if has_fees(model) else {})}
    if lives.max() > 1:
        per_demand = model.margin + overage
        straight = gain - model.margin + times(cover.swapaxes(1, 2), per_demand)
        terms[LIFE] = Straight(straight, constant - dumped * totals.left.offset - per_demand * mixed.demand.mean)
    own = {"base_demand": mixed.demand, "stock_effect": np.eye(model.shape[1]) - cover, "terms": terms}
    own |= {"stock_effect": model.stock_effect} if outcomes.cycles.max() == 1 else {}
    return Cycle(
        **{**fields, **own},
        outcomes=outcomes,
        lives=lives,
        mixed=lives > 1,
        life_overage=overage,
        life_underage=mixed.weight - overage,
        at_true_costs=None,
    )
