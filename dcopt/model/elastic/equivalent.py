"""An elasticity under lead times and order days, by a model of the same form. It is an approximation.

Demand is frozen at the scale that a reference level gives, and that model is planned as any other. Its demand is then
scaled by a power of the level again, which has the true value and slope at the reference. A row with no lead time and a
cycle of one period stays exact.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from dcopt.common.values import Array, read_only, times
from dcopt.errors import NotApplicableError
from dcopt.model.arrival.models import Arrival, Cycle
from dcopt.model.arrival.projection import Projection, project
from dcopt.model.catalogue import arrivals, first_row, multipliers, order_cycles
from dcopt.model.elastic.power import scales
from dcopt.model.elastic.typical import on_show, selling_out, within_limits
from dcopt.model.model import Model
from dcopt.model.supply import tariff
from dcopt.model.terms import OnScale

DRAWN = "margins"  # the name of the term that scales what a cycle's mean demand earns
_ROUNDS = 6  # each takes the reference's error to about the elasticity times itself
_STRONGEST = 0.95  # elasticity of a cycle, whose last periods show little stock; at 1 there would be no optimum
Planner = Callable[[Model, Projection], Arrival]


class _Reference(NamedTuple):
    """At `level`, base demand over an order's life is multiplied by `scale`, which has this `elasticity`."""

    level: Array
    scale: Array
    elasticity: Array


def elastic_model(model: Model, planned: Planner) -> Arrival:
    """`planned` gives the equivalent of a model without elasticities."""
    during_lead, stock = _mean_path(model)
    lives = np.clip(model.sells_until - model.delay, 1, order_cycles(model))
    reference = _reference(model, stock, lives)
    arrival = _frozen(model, reference, during_lead, planned)
    if isinstance(arrival, Cycle) and np.any((arrival.lives != lives) & (model.elasticity > 0)):
        reference = _reference(model, stock, arrival.lives)
        arrival = _frozen(model, reference, during_lead, planned)
    if isinstance(arrival, Cycle) and arrival.mixed.any():
        _refuse_effects(model)
    return _thawed(arrival, model, reference)


def _refuse_effects(model: Model) -> None:
    """Over a cycle, each row's figures are scaled on their own."""
    across = (model.stock_effect != 0) & ~np.eye(model.shape[1], dtype=bool)
    if (tied := (across.any(axis=1) | across.any(axis=2)) & (model.elasticity > 0)).any():
        raise NotApplicableError(
            f"{first_row(model, tied)[1]} has an elasticity and a stock effect between channels, which cannot be "
            "planned together where orders last several periods. Remove one of them."
        )


def _mean_path(model: Model) -> tuple[list[Array], Array]:
    """The scales in each period of the lead time, and the stock after it, if demand is always its mean."""
    due = arrivals(model)
    stock = model.on_hand + due[0]
    found = []
    for period in range(1, model.delay.max() + 1):
        found.append(np.asarray(scales(model, stock)))
        demand = found[-1] * model.base_demand.mean * multipliers(model, period)
        left = stock - demand - times(model.stock_effect, np.maximum(stock, 0))
        left = np.where(model.backorder, left, np.maximum(left, 0))
        stock = np.where(period > model.delay, stock, left + due[period])
    return found, stock


def _reference(model: Model, stock: Array, lives: Array) -> _Reference:
    """About the level that each row would choose alone. Two points stand for the stock on show over its life."""
    season = multipliers(model, model.delay + 1)
    mean = model.base_demand.mean * season
    safety = 2.5 * model.base_demand.shortage(model.base_demand.mean) * season * np.sqrt(lives + model.delay)  # one sd
    sold = (lives - 1) / 2 + np.sqrt((lives**2 - 1) / 12) * np.array([-1, 1])[:, None, None]  # in periods of demand
    paying = on_show(model)
    level = selling_out(model, lives * mean + safety)
    scale = np.asarray(scales(model, level))
    for _ in range(_ROUNDS):
        enough = scale * (lives * mean + safety)
        level = within_limits(model, np.maximum(enough, paying + scale * mean * (lives - 1) / 2), enough)
        level = np.where(model.next_order > 0, stock, np.maximum(level, stock))
        shown = np.maximum(level - scale * mean * sold, level / (lives + 1))
        scale = np.mean(scales(model, shown), axis=0)
    approximated = (model.elasticity > 0) & ((model.delay > 0) | (lives > 1))
    stocked = approximated & (level > 0)
    slope = np.mean(scales(model, shown) / np.where(stocked, shown, 1), axis=0)
    steeper = np.divide(slope * level, scale, out=np.ones(model.shape), where=stocked)
    elasticity = np.minimum(model.elasticity * steeper, np.maximum(model.elasticity, _STRONGEST))
    return _Reference(np.where(stocked, level, model.usual_level), np.where(stocked, scale, 1), elasticity)


def _frozen(model: Model, reference: _Reference, during_lead: list[Array], planned: Planner) -> Arrival:
    inelastic = replace(model, elasticity=np.zeros(model.shape))
    frozen = replace(inelastic, base_demand=model.base_demand.scaled(reference.scale))
    if not during_lead:
        return planned(frozen, project(frozen))
    seasons = [
        multipliers(model, period) * np.where(period > model.delay, reference.scale, scale)
        for period, scale in enumerate([*during_lead, reference.scale], 1)
    ]
    return planned(frozen, project(replace(inelastic, row_season=np.stack(seasons, axis=2))))


def _thawed(arrival: Arrival, model: Model, reference: _Reference) -> Arrival:
    """A power needs a level of at least 0. So an order fills any backlog, unless it may or must wait."""
    waits = tariff.under_a_supplier(model) | tariff.has_tiers(model) | getattr(arrival, "closed", False)
    elasticity = np.where(waits & (arrival.lowest < 0), 0, reference.elasticity)
    changes: dict[str, Any] = {
        "source": model,
        "elasticity": elasticity,
        "usual_level": reference.level,
        "floor": read_only(np.where(elasticity > 0, np.maximum(arrival.floor, 0), arrival.floor)),
    }
    if isinstance(arrival, Cycle):
        if (earned := arrival.straight.constant * (elasticity > 0)).any():
            changes["terms"] = {**arrival.terms, DRAWN: OnScale(earned)}
        if arrival.at_true_costs:
            changes["at_true_costs"] = _thawed(arrival.at_true_costs, model, reference)
    return replace(arrival, **changes)
