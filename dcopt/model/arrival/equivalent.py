"""The model of the period in which today's order arrives, which is all that any solver sees of a lead time.

With P the stock then in place and δ = P − E P, an order q earns C+ at the level E P + q, from stock on hand E P
and base demand ε − (I − G) δ. That is a model of the usual form.
"""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from dcopt.common.values import Array, read_only
from dcopt.demand.demand import Demand
from dcopt.errors import NotApplicableError
from dcopt.model.arrival.look_ahead import extra_overage
from dcopt.model.arrival.projection import project
from dcopt.model.catalogue import arrivals, first_row, looks_ahead
from dcopt.model.model import Model


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Arrival(Model):
    """A model with no lead time that stands for `source`. Its `on_hand` is E P."""

    source: Model | None  # None once items have been cut out
    own_demand: Demand  # ε in the period of arrival, without δ
    floor: Array  # the lowest level; below 0 where a backlog may be expected without any being due today
    extra_overage: Array  # what looking ahead adds

    @cached_property
    def overage(self) -> Array:
        """o, weighed by how long a leftover will stay."""
        return read_only(self.holding + (1 - self.discount) * self.cost + self.extra_overage)

    @cached_property
    def unweighed(self) -> Self:
        return replace(self, extra_overage=np.zeros(self.shape), constraints={}) if self.extra_overage.any() else self

    @cached_property
    def lowest(self) -> Array:
        return read_only(np.maximum(self.on_hand, self.floor))


def is_timed(model: Model) -> bool:
    """Whether anything is on its way, or will be."""
    return bool(model.delay.any() or model.on_order.any() or model.on_order_total.any())


def at_arrival(model: Model) -> Model:
    """The model that is optimised: this one, unless it has lead times, stock on order, or looks ahead."""
    if "_arrival" not in vars(model):  # kept on the model, which never changes, as a cached property would be
        differs = is_timed(model) or (looks_ahead(model) and model.integer)
        vars(model)["_arrival"] = _equivalent(model) if differs else None
    return vars(model)["_arrival"] or model


def at_true_costs(model: Model) -> Model:
    """The model at arrival, without the weight that looking ahead puts on leftovers."""
    return arrival.unweighed if isinstance(arrival := at_arrival(model), Arrival) else arrival


def own_demand(model: Model) -> Demand:
    """ε in the period of arrival, without the surprise in the stock then in place."""
    return arrival.own_demand if isinstance(arrival := at_arrival(model), Arrival) else arrival.demand


def weighs_leftovers(model: Model) -> bool:
    """Whether looking ahead changes any cost."""
    return isinstance(arrival := at_arrival(model), Arrival) and bool(arrival.extra_overage.any())


def as_given(model: Model) -> Model:
    """The user's own model."""
    return (model.source or model) if isinstance(model, Arrival) else model


def _equivalent(model: Model) -> Arrival:
    _refuse_uneven(model)
    projection, due = project(model), arrivals(model)
    position = model.on_hand + np.sum(due, axis=0, where=np.arange(len(due))[:, None, None] <= model.delay)
    timing = ("lead_time", "lead_days", "on_order", "on_order_total", "row_season", "look_ahead")
    kept: dict[str, Any] = {each.name: getattr(model, each.name) for each in fields(Model) if each.name not in timing}
    kept |= {"on_hand": projection.stock, "base_demand": projection.demand, "season": np.ones((1, model.shape[1]))}
    extra = extra_overage(model, projection.own) if looks_ahead(model) else np.zeros(model.shape)
    return Arrival(
        **kept,
        source=model,
        own_demand=projection.own,
        # As with no lead time, an order must fill the backlog that stands today, and need fill no more.
        floor=read_only(np.minimum(projection.stock - np.minimum(position, 0), 0)),
        extra_overage=read_only(extra),
    )


def _refuse_uneven(model: Model) -> None:
    uneven = (model.stock_effect != 0) & (model.delay[:, :, None] != model.delay[:, None, :])
    if uneven.any():
        item, channel, other = np.unravel_index(np.argmax(uneven), uneven.shape)
        raise NotApplicableError(
            f"{first_row(model, uneven.any(axis=2))[1]} has a lead time of {model.delay[item, channel]}, and its "
            f"demand depends on stock in {model.channels[other]!r}, which has one of {model.delay[item, other]}. "
            "Today's two orders would then arrive in different periods. Give both the same lead_time, or set that "
            "stock effect to 0."
        )
