"""Fees, minimum values and price breaks as a term of the objective: the fixed-charge formulation.

A binary says whether an order is placed in each mode of a supplier, and in each tier of a row.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from dcopt.common.lazy import sparse
from dcopt.common.values import Array, times
from dcopt.demand.demand import Demand
from dcopt.model.catalogue import Catalogue, to_source
from dcopt.model.elastic.power import is_elastic
from dcopt.model.elastic.typical import typical_levels
from dcopt.model.profit import linear_term
from dcopt.model.rows import Matrix, Rows, Variables, pick, sums
from dcopt.model.supply import tariff
from dcopt.model.terms import LinearForm, Straight, Term

FEES = "fees"  # the name of the term
SAVED = f"terms.{FEES}.saved"  # the variable that holds what price breaks save in each row
_USUAL = 16  # typical quantities, far beyond any ordinary order


@dataclass(frozen=True, eq=False)
class Fees(Term):
    """The fields are what looking ahead changes. With none, this is what is paid."""

    supplier_premium: Array | float = 0.0  # the worth of being able to wait, which an order gives up
    row_premium: Array | float = 0.0
    # For profit per period: the share of an order's life that one cycle is, for each supplier and each row.
    supplier_share: Array | float = 1.0
    row_share: Array | float = 1.0
    usual_saving: Array | None = None  # which later orders get too, so that today's only loses by missing it

    def _counted(self, savings: Array, at: Any = ...) -> Array:
        if self.usual_saving is not None:
            return np.asarray(np.minimum(savings - self.usual_saving[at], 0))
        return np.asarray(savings * (self.row_share[at] if isinstance(self.row_share, np.ndarray) else self.row_share))

    def far_out(self, model: Catalogue) -> Straight:
        """The term's slope where orders are very large."""
        return Straight(self._counted(tariff.best_savings(model)), np.zeros(model.shape))

    def charged(self, model: Catalogue, orders: Array) -> Array:
        """Fees and set-up costs, by row."""
        invoices = tariff.invoices(model, orders)
        of_suppliers = invoices.fee * self.supplier_share + invoices.placed * self.supplier_premium
        of_rows = self._setups(model) * tariff.is_ordered(model, orders)
        return np.asarray(tariff.on_first_rows(model, of_suppliers) + of_rows)

    def saved(self, model: Catalogue, orders: Array) -> Array:
        """By price breaks."""
        return np.asarray(orders * self._counted(tariff.unit_savings(model, orders)))

    def _setups(self, model: Catalogue) -> Array:
        return np.asarray(model.setup_cost * self.row_share + self.row_premium)

    def values(self, model: Catalogue, levels: Array, demand: Demand) -> Array:
        return np.asarray(self.saved(model, levels - model.on_hand) - self.charged(model, levels - model.on_hand))

    def lower(self, model: Catalogue, demand: Demand) -> LinearForm:
        modes = tariff.modes(model)
        tiers = tariff.tiers(model)
        most = largest_orders(model).ravel()
        gains = dict[str, Array]()
        rows = list[Rows]()
        if tiers.position.size:
            home = np.unravel_index(tiers.position, model.shape)
            gains |= {"tier": -self._setups(model)[home], "bought": self._counted(tiers.saving, home)}
            rows += _tier_rows(model, tiers, most)
        if modes.supplier.size:
            share, premium = (
                np.broadcast_to(each, len(model.suppliers))[modes.supplier]
                for each in (self.supplier_share, self.supplier_premium)
            )
            gains["mode"] = -modes.fee * share - premium
            rows += _mode_rows(model, modes, most)
        return LinearForm(gains, rows=rows)


def saves(model: Catalogue) -> bool:
    """Whether any price break saves anything, so that the variable `SAVED` exists."""
    return bool(np.any(model.price_breaks[..., 1] < model.cost[:, :, None]))


def largest_orders(model: Catalogue) -> Array:
    """A bound on each order, which a fixed charge needs. It is the room that is left, where that is not far off."""
    size = np.abs(model.demand.quantile(np.array([0.01, 0.99])[:, None, None])).max(axis=0)
    size = np.maximum.reduce(
        [size + to_source(size, model.ships_from), model.case_pack, model.min_order, np.abs(model.on_hand)]
    )
    if is_elastic(model):
        size = np.maximum(size, typical_levels(model) * (model.elasticity > 0))
    most = _USUAL * np.maximum(size, times(np.abs(model.stock_effect), size))
    modes = tariff.modes(model)
    breaks = model.price_breaks[..., 0]
    floors = np.zeros(len(model.suppliers))
    np.maximum.at(floors, modes.supplier, modes.floor)
    saving = tariff.best_savings(model)
    most += _units(tariff.of_rows(model, floors), model.cost - saving, 0)
    most += np.max(breaks, axis=2, where=np.isfinite(breaks), initial=0)
    room = allowed = model.highest - model.on_hand
    for constraint in getattr(model, "constraints", {}).values():
        for side, limits, weights in constraint.on_single_rows(model):
            if side == "min":
                most += _units(np.maximum(limits, 0), weights, 0)
            else:
                allowed = np.minimum(allowed, _units(limits, weights, np.inf) + np.abs(model.on_hand))
    paying = (linear_term(model) + saving >= 0) & np.isfinite(allowed)
    return np.asarray(np.minimum(room, np.where(paying, np.maximum(most, allowed), most)))


def _units(total: Array, weights: Array, otherwise: float) -> Array:
    return np.asarray(np.divide(total, weights, out=np.full(weights.shape, float(otherwise)), where=weights > 0))


def _diagonal(weights: Array) -> Matrix:
    return pick(np.arange(weights.size), weights.size, weights)


def _tier_rows(model: Catalogue, tiers: tariff.Tiers, most: Array) -> list[Rows]:
    """Each order is bought in at most one tier, within that tier's range."""
    width, count = most.size, tiers.position.size
    at, owner = np.unique(tiers.position, return_inverse=True)
    ones = np.ones(count)
    typical = np.where(most > 0, most, 1) / _USUAL
    tier = Variables("tier", ones, 0, 1, integer=True, positions=tiers.position)
    bought = Variables("bought", typical[tiers.position], 0, positions=tiers.position)
    high = np.minimum(tiers.high, most[tiers.position])
    of_row = sums(owner, at.size, ones)
    rows = [
        Rows("tier_from", {"bought": _diagonal(ones), "tier": _diagonal(-tiers.low)}, 0 * ones, False, (tier, bought)),
        Rows("tier_to", {"bought": _diagonal(-ones), "tier": _diagonal(high)}, 0 * ones),
        Rows("one_tier", {"tier": -of_row}, -np.ones(at.size), positions=at),
        Rows("order", {"level": pick(at, width), "bought": -of_row}, model.on_hand.ravel()[at], True, positions=at),
    ]
    if saves(model):
        every = np.arange(width)
        unit = typical * np.where(model.cost > 0, model.cost, 1).ravel()
        terms = {"saved": _diagonal(np.ones(width)), "bought": sums(tiers.position, width, -tiers.saving)}
        rows.append(Rows("saving", terms, np.zeros(width), True, (Variables("saved", unit, positions=every),), every))
    return rows


def _mode_rows(model: Catalogue, modes: tariff.Modes, most: Array) -> list[Rows]:
    """A row is ordered only in a mode of its supplier, whose order then has that mode's least value."""
    count = len(model.suppliers)
    ones = np.ones(modes.supplier.size)
    codes = tariff.supplier_groups(model).codes.ravel()
    on_hand = model.on_hand.ravel()
    mode = Variables("mode", ones, 0, 1, integer=True, positions=tariff.first_rows(model)[modes.supplier])
    of_supplier = sums(modes.supplier, count, ones)
    at = np.flatnonzero(tariff.under_a_supplier(model))
    placed = {"mode": sparse.csr_array(_diagonal(most[at]) @ of_supplier[codes[at]]), "level": pick(at, codes.size, -1)}
    charged = np.unique(modes.supplier)
    floored = np.unique(modes.supplier[modes.floor > 0])
    value = {"level": sums(codes, count, model.cost.ravel())[floored]}
    value |= {"saved": sums(codes, count, -np.ones(codes.size))[floored]} if saves(model) else {}
    floors = {"mode": sums(modes.supplier, count, -modes.floor)[floored]}
    return [
        Rows("placed", placed, -on_hand[at], variables=(mode,), positions=at),
        Rows("one_mode", {"mode": -of_supplier[charged]}, -np.ones(charged.size)),
        Rows("value", value | floors, value["level"] @ on_hand),
    ]
