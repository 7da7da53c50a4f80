"""Today's transfers: each store's usual plan, less the holding that it saves the warehouse, under one limit an item."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dcopt.common.tolerances import FEASIBILITY
from dcopt.common.values import Array, in_packs, times
from dcopt.demand.demand import Demand
from dcopt.model import profit
from dcopt.model.arrival.models import Arrival, Cycle
from dcopt.model.catalogue import (
    Catalogue,
    arrivals,
    at_source,
    cover_matrix,
    is_source,
    looks_ahead,
    served,
    to_source,
)
from dcopt.model.rows import Role, Rows, sums
from dcopt.model.sharing.echelon import MOST_SAVED, Echelons
from dcopt.model.terms import LinearForm, Term

TRANSFERS = "transfers"  # the name of the term
_HALVINGS = 24  # of a price, which is then far finer than a unit
_SURE = 1 - 1e-4  # the highest service level for which a warehouse holds stock back


def in_warehouses(model: Catalogue) -> Array:
    """The stock that today's transfers can take: what is on hand, with any open order that is due now."""
    return np.asarray(np.maximum(model.on_hand + arrivals(model)[0], 0) * is_source(model.supplied_by))


@dataclass(frozen=True, eq=False)
class Transfers(Term):
    gain: Array  # on each unit that a store gets
    constant: Array
    available: Array  # at each warehouse
    limited: Array  # the warehouses that need a row for it

    def values(self, model: Catalogue, levels: Array, demand: Demand) -> Array:
        return np.asarray(self.gain * (levels - model.on_hand) + self.constant)

    def lower(self, model: Catalogue, demand: Demand) -> LinearForm:
        at = np.flatnonzero(self.limited)
        codes = at_source(
            np.where(self.limited, np.cumsum(self.limited).reshape(model.shape) - 1, -1), model.supplied_by, -1
        )
        matrix, available = sums(codes, at.size, -np.ones(model.shape)), self.available.flat[at]
        bound = matrix @ model.on_hand.ravel() - available
        rows = [Rows("available", {"level": matrix}, bound, role=Role.TOTAL, limit_size=available)] if at.size else []
        return LinearForm({"level": self.gain.ravel()}, np.ravel(self.constant - self.gain * model.on_hand), rows)


@dataclass(frozen=True, eq=False)
class Stays:
    """The figures of a warehouse's own customers today, who are served from what the transfers leave."""

    given: Catalogue
    projected: Array

    @property
    def lever(self) -> Array:
        return np.full(self.given.shape, -1)

    def in_totals(self, totals: profit.Totals, around: Array, demand: Demand) -> profit.Totals:
        return totals

    def adjusted(self, levels: Array, plain: profit.Figures, sampled: Demand | None) -> profit.Figures:
        given, orders = self.given, levels - self.projected
        stays = given.on_hand + arrivals(given)[0] + orders * (given.delay == 0) - to_source(orders, given.supplied_by)
        stays = np.where(given.backorder, stays, np.maximum(stays, 0))
        rows = np.flatnonzero(warehouses := is_source(given.supplied_by))
        drawn = times(given.stock_effect, levels) if given.stock_effect[warehouses].any() else 0 * levels
        cover, demand = (stays - drawn).reshape(*levels.shape[:-2], -1)[..., rows], given.demand.take(rows)
        found = np.zeros((2, *cover.shape[:-1], warehouses.size))
        found[..., rows] = demand.cdf(cover + 1e-7 * np.abs(demand.mean) * demand.discrete), demand.shortage(cover)
        service, short = found.reshape(2, *levels.shape)
        own = plain._replace(level=stays, cover=stays - drawn, service=service, short=short)
        own = own._replace(wanted=given.demand.mean + drawn)
        return profit.Figures(*(np.where(warehouses, *pair) for pair in zip(own, plain, strict=True)))


def transfers_of(arrival: Arrival, echelons: Echelons, stock: Array) -> tuple[Transfers, Array]:
    """The term, and the stores whose promises their warehouse's `stock` cannot keep. Those get all that there is."""
    given, stores = echelons.given, arrival.supplied_by
    linear = profit.linear_term(arrival) + (arrival.straight.gain if isinstance(arrival, Cycle) else 0)
    periods = arrival.overage / np.where(given.overage > 0, given.overage, np.inf)  # as the objective weighs them
    # A unit that is sent saves its holding, unless it will be missed: what that costs is on average just as much.
    holding = at_source(given.overage, stores) * (1 - echelons.stranded(arrival.on_hand) if looks_ahead(given) else 1)
    saved = np.minimum(holding * periods, MOST_SAVED * np.maximum(-linear, 0))
    # What a store's stock takes from the warehouse's own sales.
    drawing = times(given.stock_effect.swapaxes(1, 2), given.margin * echelons.warehouses) if echelons.moved else 0

    kept = np.maximum(np.einsum("ijj->ij", cover_matrix(arrival)), 1e-9)
    cycle = served(arrival)
    least = np.where(cycle.closed, -np.inf, echelons.floors(cycle.demand, cycle.mean)) / kept
    needed = np.maximum(least - arrival.on_hand, 0) * (stores >= 0)
    needed = np.where(needed > 0, in_packs(np.maximum(needed, arrival.min_order), arrival.case_pack), 0)
    available = stock - _reserve(arrival, echelons, stock, linear + saved + drawing, needed)
    waived = at_source(to_source(needed, stores) * (1 + FEASIBILITY) > available, stores) > 0
    saved = np.where(waived & (needed > 0), np.maximum(saved, -linear - (1 - _SURE) * np.abs(linear)), saved)

    own = given.margin * given.demand.mean - given.overage * stock
    constant = at_source(own / np.maximum(to_source(np.ones(given.shape), stores), 1), stores)
    return Transfers((saved + drawing) * (stores >= 0), constant, available, echelons.warehouses), waived


def _reserve(arrival: Arrival, echelons: Echelons, stock: Array, linear: Array, needed: Array) -> Array:
    """What each warehouse holds back for its own customers today: as much as earns there what a transfer would."""
    given = echelons.given
    if not (selling := echelons.warehouses & (given.demand.shortage(0.0) > 0) & (given.delay > 0)).any():
        return np.zeros(given.shape)
    kept = np.maximum(np.einsum("ijj->ij", cover_matrix(arrival)), 1e-9)
    promised = np.maximum(echelons.floors(given.demand, given.demand.mean), 0)

    def wanted(price: Array) -> tuple[Array, Array]:
        chance = 1 + (linear - at_source(price, arrival.supplied_by)) / np.maximum(arrival.mismatch * kept, 1e-100)
        levels = np.where(chance > 0, arrival.demand.quantile(np.clip(chance, 1 - _SURE, _SURE)) / kept, -np.inf)
        orders = np.maximum(np.clip(levels, arrival.lowest, arrival.highest) - arrival.on_hand, needed)
        chance = 1 - price / np.maximum(given.mismatch, 1e-100)
        own = np.where(chance > 0, given.demand.quantile(np.clip(chance, 1 - _SURE, _SURE)), 0)
        return np.maximum(own, promised), to_source(orders, arrival.supplied_by)

    low, high = np.zeros(given.shape), given.mismatch * selling
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        enough = np.add(*wanted(middle)) <= stock
        low, high = np.where(enough, low, middle), np.where(enough, middle, high)
    # At a step of discrete demand, the warehouse's customers get what the stores leave at the higher price.
    own, orders = wanted(high)
    return np.asarray(np.clip(np.clip(stock - orders, own, wanted(low)[0]), 0, stock) * selling)
