"""From a model with order days, an end of demand or fees to a `Cycle`.

Looking ahead adds no new form. It chooses each order's life, and puts a premium on each fixed cost, so that the
program prefers to order exactly where the order has an advantage over waiting.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from dcopt.common.values import Array, read_only, times
from dcopt.demand.derived import WithAtom
from dcopt.model import profit
from dcopt.model.arrival.course import Course, periods_left, refuse_strong_effects
from dcopt.model.arrival.lives import Lives, choose_lives, economic_lives
from dcopt.model.arrival.look_ahead import extra_overage, safety_stock
from dcopt.model.arrival.mixture import Mixture, Weights, mixtures
from dcopt.model.arrival.models import Cycle, Outcomes, dumping
from dcopt.model.arrival.projection import Projection
from dcopt.model.arrival.stay import cost_of_staying
from dcopt.model.catalogue import cover_matrix, has_fees, looks_ahead, order_cycles
from dcopt.model.model import Model
from dcopt.model.supply import tariff
from dcopt.model.supply.fees import FEES, Fees
from dcopt.model.terms import Straight, Term

LIFE = "life"  # the name of the term for what is linear in a life's profit, beyond what the paper's terms make of it


def cycle_model(model: Model, projection: Projection, fields: Mapping[str, Any]) -> Cycle:
    """`fields` are those of the model's `Arrival`."""
    left = np.maximum(periods_left(model), 1)
    cycles = np.minimum(order_cycles(model), left).astype(int)
    refuse_strong_effects(model, cycles)
    charged = tariff.under_a_supplier(model) | tariff.has_tiers(model)
    closed = (model.next_order > 0) | ((periods_left(model) == 0) & (projection.stock >= 0))
    fields = {**fields, "closed": closed, "floor": np.where(charged | closed, projection.stock, fields["floor"])}
    choosing = charged & ~closed & looks_ahead(model)
    guesses, horizons = economic_lives(model, cycles, choosing) if choosing.any() else (cycles, 0 * cycles)
    course = Course(model, projection, guesses, max(horizons.max(), cycles.max()))
    outcomes = Outcomes(course, cycles)
    if not looks_ahead(model):
        return _of_lives(outcomes, cycles, fields)

    room = np.maximum(model.capacity - projection.stock, 0)
    chosen = choose_lives(model, course, cycles, horizons, room) if choosing.any() else None
    lives = np.minimum(chosen.periods, left).astype(int) if chosen else cycles
    cycle = _of_lives(outcomes, lives, fields)
    extra = extra_overage(cycle, projection.own if lives.max() == 1 else cycle.demand, model.delay, lives)
    extra = extra + cost_of_staying(model, lives, partial(safety_stock, cycle, lives * projection.own.mean))
    true = _of_lives(outcomes, cycles, {**fields, "constraints": {}}) if cycles.max() == 1 else None
    cycle = replace(cycle, extra_overage=read_only(extra), at_true_costs=true)
    return _with_premiums(_with_filling_costs(cycle, chosen), chosen, choosing) if chosen else cycle


def _of_lives(outcomes: Outcomes, lives: Array, fields: Mapping[str, Any]) -> Cycle:
    course, model = outcomes.course, outcomes.course.model
    cover = outcomes.totals.left.matrix
    totals = outcomes.totals if lives is outcomes.cycles else course.totals(lives)

    def weigh(count: int, rows: Array) -> list[Weights]:
        return [Weights(*course.weights(count, rows), ~model.backorder.ravel()[rows])]

    [mixed] = mixtures(course, lives, cover, weigh)
    per_level, dumped = profit.linear_term(model), dumping(course, lives)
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
        life_overage=overage,
        life_underage=mixed.weight - overage,
        at_true_costs=None,
    )


def _with_filling_costs(cycle: Cycle, chosen: Lives) -> Cycle:
    """With a further cost on each unit beyond `filled_to`, which is one more shortage function, of a certain demand.

    Without it, the item that is cheapest to hold would fill up every order, and pile up for ever.
    """
    own = np.einsum("ijj->ij", cover_matrix(cycle))
    if not (rows := np.flatnonzero((chosen.filling_cost > 0) & (own > 0) & (cycle.lives > 1))).size:
        return cycle
    cost = np.zeros(cycle.shape)
    cost.flat[rows] = chosen.filling_cost.flat[rows] / own.flat[rows]
    reference = cycle.outcomes.course.reference
    atom = np.where(cost > 0, profit.cover(cycle, reference) + own * (chosen.filled_to - reference), 0)
    before = Mixture(cycle.mismatch, cycle.demand)
    share = cost.flat[rows] / (cost + before.weight).flat[rows]
    demand = before.demand.with_groups([(rows, WithAtom(before.demand.take(rows), atom.flat[rows], share))])
    per_demand = cycle.margin + cycle.overage
    life = cycle.terms[LIFE]
    assert isinstance(life, Straight)
    constant = life.constant + per_demand * before.demand.mean + cost * atom - (per_demand + cost) * demand.mean
    terms = {**cycle.terms, LIFE: replace(life, constant=constant)}
    return replace(cycle, base_demand=demand, extra_overage=read_only(cycle.extra_overage + cost), terms=terms)


def _with_premiums(cycle: Cycle, chosen: Lives, choosing: Array) -> Cycle:
    """With the premiums at which each order's gain in the objective is its advantage."""
    bare = replace(cycle, terms={name: term for name, term in cycle.terms.items() if name == LIFE}, constraints={})
    tiered, channels = tariff.has_tiers(cycle) & choosing, np.arange(cycle.shape[1])
    ordered = np.where(choosing, cycle.on_hand + chosen.orders, cycle.outcomes.course.reference)
    levels = np.where(chosen.row_advantage < 0, cycle.on_hand, ordered)

    def gain(rows: Array, given: Array) -> Array:
        """Each item's, from these levels of these rows over no order."""
        both = np.array([np.where(rows, each, levels) for each in (given, cycle.on_hand)])
        return np.asarray(np.subtract(*profit.profits(bare, both).sum(axis=2)))

    gains = np.column_stack([gain(channels == at, ordered) for at in channels]) if tiered.any() else 0.0
    row_premium = tiered * np.maximum(gains - cycle.setup_cost - chosen.row_advantage, 0)
    codes = np.where(tariff.under_a_supplier(cycle) & choosing, cycle.supplier_of, -1)
    totals = np.zeros(len(cycle.suppliers) + 1)
    np.subtract.at(totals, codes, (cycle.setup_cost + row_premium) * (levels > cycle.on_hand))
    for at in channels:
        same = codes == codes[:, at, None]
        np.add.at(totals, codes[:, at], gain(same, levels) * ~same[:, :at].any(axis=1))
    fees = Fees(np.maximum(totals[:-1] - chosen.fee - chosen.advantage, 0), row_premium, chosen.saving)
    return replace(cycle, terms={**cycle.terms, FEES: fees})
