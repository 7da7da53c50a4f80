"""From a model whose channels share stock to the one that is optimised.

Rows with no stock of their own are folded into their sources, and each warehouse becomes the row of its echelon. That
model is planned as any other, and then gains a term for transfers and one for shipping.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from dcopt.common.values import Array, read_only
from dcopt.demand.derived import Shifted
from dcopt.model.arrival.models import Arrival, Cycle
from dcopt.model.arrival.projection import Projection, project
from dcopt.model.catalogue import is_source, served
from dcopt.model.model import Model
from dcopt.model.sharing.echelon import Echelons
from dcopt.model.sharing.folding import Folding, Unfolded
from dcopt.model.sharing.promises import promised_covers
from dcopt.model.sharing.serving import at_landed_cost
from dcopt.model.sharing.shipping import SHIPPING, Shipped
from dcopt.model.sharing.transfers import TRANSFERS, Stays, in_warehouses, transfers_of
from dcopt.model.terms import Term

MARGINS = "margins"  # the name of the term that corrects a blended margin
Planner = Callable[[Model, Projection], Arrival]


def shared_model(model: Model, planned: Planner) -> Arrival:
    """`planned` gives the equivalent of a model, whatever its channels share."""
    folding = Folding.of(at_landed_cost(model))
    changes: dict[str, Any] = {"source": model, "own_demand": folding.own_demand, "stand_in": folding.model}
    if np.any(folding.model.supplied_by >= 0):
        echelons = Echelons(folding.model, partial(promised_covers, model, folding.link))
        arrival = _with_warehouses(echelons, planned, in_warehouses(model))
        changes["stand_in"] = echelons.model
    else:
        arrival = planned(folding.model, project(folding.model))
    if np.any(arrival.ships_from >= 0):
        arrival = _with_shipping(arrival, Shipped.of(arrival, model))
    if np.any(folding.link >= 0):
        arrival = _with_folded_rows(arrival, folding)
    return replace(arrival, **changes)


def _with_term(arrival: Arrival, name: str, term: Term) -> Arrival:
    changes: dict[str, Any] = {"terms": {**arrival.terms, name: term}}
    if isinstance(arrival, Cycle) and arrival.at_true_costs:
        changes["at_true_costs"] = _with_term(arrival.at_true_costs, name, term)
    return replace(arrival, **changes)


def _with_shipping(arrival: Arrival, shipped: Shipped) -> Arrival:
    if np.any(shipped.counted.serving.link >= 0):
        arrival = _with_term(arrival, SHIPPING, shipped.counted)
    return replace(arrival, sharing=(*arrival.sharing, shipped)) if np.any(shipped.lever >= 0) else arrival


def _with_warehouses(echelons: Echelons, planned: Planner, stock: Array) -> Arrival:
    model = echelons.model
    projection, gone = echelons.projected(project(model))
    arrival = planned(replace(model, capacity=np.maximum(model.capacity + gone, 0)), projection)
    arrival = _in_stock_at_the_warehouse(arrival, echelons, gone)
    transfers, waived = transfers_of(arrival, echelons, stock)
    stays = Stays(echelons.given, arrival.on_hand)
    return replace(_with_term(arrival, TRANSFERS, transfers), sharing=(stays,), unpromised=waived | echelons.warehouses)


def _in_stock_at_the_warehouse(arrival: Arrival, echelons: Echelons, gone: Array) -> Arrival:
    """With each warehouse's level counted as what it will itself hold. No backlog can demand a transfer."""
    rows = np.flatnonzero(echelons.warehouses)
    on_hand = np.where(echelons.warehouses, np.maximum(arrival.on_hand - gone, 0), arrival.on_hand)
    demand = Shifted(arrival.demand.take(rows), -gone.flat[rows])
    changes: dict[str, Any] = {
        "on_hand": on_hand,
        "floor": read_only(np.where(echelons.link >= 0, on_hand, arrival.floor)),
        "capacity": echelons.given.capacity,
        "base_demand": arrival.demand.with_groups([(rows, demand)]),
    }
    if isinstance(arrival, Cycle) and arrival.at_true_costs:
        changes["at_true_costs"] = _in_stock_at_the_warehouse(arrival.at_true_costs, echelons, gone)
    return replace(arrival, **changes)


def _with_folded_rows(arrival: Arrival, folding: Folding) -> Arrival:
    pool, shape = served(arrival), arrival.shape
    cycles, lives = (
        (arrival.outcomes.cycles, arrival.lives) if isinstance(arrival, Cycle) else np.ones((2, *shape), int)
    )
    delay = folding.given.delay
    if (rows := np.flatnonzero(warehouses := is_source(arrival.supplied_by))).size:
        today = [(rows, Shifted(folding.model.demand.take(rows), np.zeros(rows.size)))]
        weight = np.where(warehouses, 1, pool.weight)
        pool = pool._replace(demand=pool.demand.with_groups(today), unmet=pool.unmet.with_groups(today), weight=weight)
        cycles, lives, delay = np.where(warehouses, 1, cycles), lives * ~warehouses, delay * ~warehouses
    unfolded = Unfolded(folding, pool, folding.of_pool(cycles).astype(int), folding.of_pool(delay).astype(int))
    return replace(
        _with_term(arrival, MARGINS, folding.correction(lives)),
        sharing=(*arrival.sharing, unfolded),
        unpromised=folding.of_pool(np.broadcast_to(served(arrival).closed, shape)) > 0,
    )
