"""The order of serving: a source's stock goes where a unit earns most, which is the greedy rule for one resource.

A row that ships from a source has two claims on it. The first is the demand that its own stock cannot meet. The second
is the rest of its demand, and counts only where a leftover is worth more in that row than at the source.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dcopt.common.values import Array
from dcopt.model.catalogue import AnyCatalogue, Catalogue, at_source, is_source, looks_ahead, order_cycles, to_source
from dcopt.model.supply import tariff


def at_landed_cost(model: AnyCatalogue) -> AnyCatalogue:
    """The model in which a supplied row's units cost what its warehouse pays, and the transfer."""
    if not (supplied := model.supplied_by >= 0).any():
        return model
    landed = at_source(model.cost, model.supplied_by) + model.transfer_cost
    # As at a clearance price, stock that cannot earn its cost is worth what it sells for.
    most = np.where(model.backorder, model.price + model.penalty, model.price + model.holding + model.penalty)
    landed = np.where(_mismatch_at(model, landed) < 0, np.minimum(landed, most), landed)
    return replace(model, cost=np.where(supplied, landed, model.cost))


def _mismatch_at(model: Catalogue, cost: Array) -> Array:
    return np.asarray(model.mismatch - ~model.backorder * model.discount * (cost - model.cost))


def chooses_lives(model: Catalogue) -> Array:
    """The rows that have stock of their own and ship from a source, where a fee sets how long an order there lasts."""
    charged = (tariff.under_a_supplier(model) | tariff.has_tiers(model)) & looks_ahead(model)
    link = np.where(folded(model), -1, model.ships_from)
    return np.asarray(at_source(charged + to_source(charged, link), link) > 0)


def plans_ahead(model: Catalogue) -> Array:
    """The rows whose order concerns more than the present period."""
    charged = tariff.under_a_supplier(model) | tariff.has_tiers(model)
    timed = (model.delay > 0) | (order_cycles(model) > 1) | (model.next_order > 0) | np.isfinite(model.sells_until)
    return np.asarray(timed | charged | (model.supplied_by >= 0) | is_source(model.supplied_by) | looks_ahead(model))


def served_last(model: Catalogue) -> Array:
    """The rows whose source plans ahead. Its leftovers are then wanted later, so they only meet real shortages."""
    return np.asarray(at_source(plans_ahead(model), model.ships_from) > 0)


def folded_gains(model: Catalogue) -> Array:
    """k for a row that lives on its source's stock alone: its backlog too is shipped from there, once that can be."""
    margin = model.price - model.ship_cost - at_source(model.cost, model.ships_from)
    underage = np.where(model.backorder, 1 - model.discount, 1) * margin + model.penalty
    return np.asarray(underage + at_source(model.overage, model.ships_from))


def folded(model: Catalogue) -> Array:
    """The rows with no stock of their own whose source plans ahead. They are planned as a part of it."""
    if not (stockless := (model.ships_from >= 0) & (model.capacity == 0)).any():
        return np.asarray(stockless)
    return np.asarray(stockless & served_last(model) & (folded_gains(model) > 0))


def as_at_sources(model: Catalogue, values: Array) -> Array:
    """The values, with its source's for each folded row, as for a lead time."""
    return np.where(folded(model), at_source(values, model.ships_from), values)


def own_part(shortage: Array, risk: Array, mean: Array, share: Array) -> Array:
    """Of a shortage that began before the last period, what falls on claims with this `mean` and `share` of demand.

    They miss about half of the period in which stock runs out, and their share of the rest.
    """
    first = np.minimum(risk * mean / 2, shortage)
    return np.asarray(first + share * (shortage - first))


class Sales(NamedTuple):
    """What each row's customers get."""

    own: Array  # from its own stock
    shipped: Array  # from its source's


@dataclass(frozen=True, eq=False)
class Serving:
    """Arrays are (items, channels), and those of claims have one more axis, of length 2."""

    link: Array  # `ships_from`, where shipping pays
    stockless: Array
    gains: Array  # of a unit that meets each claim, over being left at the source; NaN where there is no claim

    @classmethod
    def of(
        cls, model: Catalogue, merged: Array | bool = False, last: Array | bool = False, never: Array | bool = False
    ) -> Serving:
        """`merged` marks the folded rows. Those marked `last` come after their source and their own stock."""
        link = model.ships_from
        worth = model.cost - model.overage  # of a leftover
        gain = model.mismatch + worth - at_source(worth, link) - model.ship_cost
        gain = np.where(merged, folded_gains(model), gain)
        stockless = merged | (link >= 0) & (model.highest <= 0)
        most = np.minimum(at_source(model.mismatch, link), np.where(stockless, np.inf, model.mismatch))
        gain = np.where(last, np.minimum(gain, most), gain)
        link = np.where((gain > 0) & ~np.asarray(never), link, -1)
        first = np.where(link >= 0, gain, np.where(is_source(link), model.mismatch, np.nan))
        second = np.where((link >= 0) & ~stockless & (gain > model.mismatch), gain - model.mismatch, np.nan)
        return cls(link, stockless & (link >= 0), np.stack([first, second], axis=2))

    @property
    def pool(self) -> Array:
        """The source's channel for each row that has a claim, the source included, and else −1."""
        return np.where(is_source(self.link), np.arange(self.link.shape[1]), self.link)

    @property
    def turns(self) -> Array:
        """Each claim's place in its item's order of serving. At equal gains, a source's own customers come first."""
        gains = self.gains.reshape(len(self.gains), -1)
        order = np.lexsort((np.repeat(self.link >= 0, 2, axis=1), -np.nan_to_num(gains, nan=-np.inf)), axis=1)
        return np.argsort(order, axis=1).reshape(self.gains.shape)

    @classmethod
    def in_play(cls, model: Catalogue) -> Serving:
        """The order in which a user's model serves, period after period."""
        merged = folded(model)
        return cls.of(at_landed_cost(model), merged, served_last(model) & ~merged)

    def received(self, stock: Array, demand: Array) -> Array:
        """What shipping adds to each row's stock, or takes from it. Negative stock is a backlog."""
        if np.all(self.link < 0):
            return np.zeros(self.link.shape)
        shown = np.broadcast_to(np.maximum(stock, 0), demand.shape)
        shipped = self.sales(shown, demand, shown - stock).shipped
        return np.asarray(shipped - to_source(shipped, self.link))

    def sales(self, shown: Array, demand: Array, owed: Array | float = 0.0) -> Sales:
        """From stock, demand and any standing backlog, all with the same axes in front."""
        own, receives = np.minimum(shown, demand), self.link >= 0
        if not receives.any():
            return Sales(own, np.zeros(own.shape))
        own = np.where(self.stockless, np.maximum(own, 0), own)  # returns go back to where the goods came from
        claims = np.stack([np.where(receives, demand - own + owed, demand), np.maximum(own, 0)], axis=-1)
        met, stock, pool, turns = np.zeros(claims.shape), shown.copy(), self.pool, self.turns
        for turn in range(int(np.max(turns, where=~np.isnan(self.gains), initial=0)) + 1):
            item, channel, kind = np.nonzero((turns == turn) & ~np.isnan(self.gains))
            source = pool[item, channel]
            met[..., item, channel, kind] = given = np.minimum(
                claims[..., item, channel, kind], stock[..., item, source]
            )
            stock[..., item, source] -= given
        own = np.where(receives, own - met[..., 1], np.where(pool >= 0, met[..., 0], own))
        return Sales(own, met.sum(axis=-1) * receives)
