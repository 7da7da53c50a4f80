"""Orders, arrivals and sales, period by period."""

from __future__ import annotations

import contextlib
import logging
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dcopt.backtesting.rules import by_rule, cover_target, is_counted, on_rows, percentile_target, throughput
from dcopt.common.threads import in_threads
from dcopt.common.values import Array
from dcopt.demand.families import Constant
from dcopt.errors import DcoptError
from dcopt.fitting.fitted import findings_of
from dcopt.histories.history import History
from dcopt.model.catalogue import has_links, to_source
from dcopt.model.model import Model, with_stock
from dcopt.model.sharing.rationing import rationed
from dcopt.model.sharing.serving import Serving
from dcopt.model.supply.suppliers import Entries
from dcopt.solving.effort import Effort
from dcopt.solving.options import Options
from dcopt.solving.route import optimise

log = logging.getLogger("dcopt")


@dataclass(frozen=True, eq=False)
class Record:
    """What one policy did. Arrays are (periods, items, channels)."""

    orders: Array
    left: Array  # at the end of each period; negative for a backlog
    short: Array  # the period's own demand that found no stock
    shipped: Array | float = 0.0  # from another channel's stock


class Shelf:
    """One policy's stock. `due[n]` arrives n periods from now."""

    def __init__(self, model: Model, stock: Array, due: Array) -> None:
        self._model, self._stock, self._due = model, stock.copy(), due.copy()
        self._periods: list[tuple[Array, ...]] = []
        self._serving = Serving.in_play(model)

    @property
    def counted(self) -> Array:
        """What an order must allow for, from now on. Worthless leftovers are thrown away, and so are none of it."""
        stock = np.concatenate([self._stock + self._due[:1], self._due[1:]])
        return stock if self._model.discount else np.zeros(stock.shape)

    def trade(self, orders: Array, demand: Array) -> None:
        """Place the orders, receive what is due, and sell."""
        model = self._model
        orders = rationed(model, orders, self._stock + self._due[0])
        waiting = np.take_along_axis(self._due, model.delay[None], axis=0)
        np.put_along_axis(self._due, model.delay[None], waiting + orders, axis=0)
        level = self._stock + self._due[0] - to_source(orders, model.supplied_by)
        received = self._serving.received(level, demand)
        level = level + received
        left = np.where(model.backorder, level - demand, np.maximum(level - demand, 0))
        self._periods.append((orders, left, np.maximum(demand - np.maximum(level, 0), 0), np.maximum(received, 0)))
        self._stock, self._due = left * (model.discount > 0), np.concatenate([self._due[1:], 0 * self._due[:1]])

    def record(self) -> Record:
        return Record(*map(np.array, zip(*self._periods, strict=True)))


def demand_met(history: History, first: int) -> Array:
    """The recorded sales from this period on. Returns and unknown periods are no demand."""
    return np.maximum(on_rows(history, history.sales[:, first:]), 0)


def replay(
    history: History, first: int, controls: Sequence[str] | None, cover: float, effort: Effort
) -> tuple[dict[str, Record], int]:
    """Each policy's record from the period `first` on, and how many of dcopt's plans were not proved optimal."""
    model, unproved = history.model, 0
    opening = _opening(history.until(first))
    shelves = {name: Shelf(model, *opening) for name in ("dcopt", "percentile", "cover")}
    # No fit depends on the orders, so the next ones are made while a period is solved.
    views = in_threads(partial(_looking_back, history, controls), range(first, len(history)), history.recorded.size)
    with contextlib.closing(views):
        for period, demand in enumerate(demand_met(history, first), first):
            log.info("replaying %s, period %d of %d", history.dates[period], period - first + 1, len(history) - first)
            orders = dict.fromkeys(shelves, np.zeros(model.shape))
            with _dated(history.dates[period]):
                past, ordering, fitted = next(views)
                if fitted is not None:
                    share = replace(effort, deadline=effort.deadline.share(1 / (len(history) - period)))
                    stock = shelves["dcopt"].counted
                    plan = optimise(with_stock(fitted, stock[0], stock[1:]), Options(effort=share))
                    unproved += plan.status != "optimal"
                    orders = {"dcopt": plan.orders} | _by_rules(past, cover, shelves, plan.model)
            for name, shelf in shelves.items():
                shelf.trade(orders[name] * ordering, demand)
    return {name: shelf.record() for name, shelf in shelves.items()}, unproved


def _looking_back(history: History, controls: Sequence[str] | None, period: int) -> tuple[History, Array, Model | None]:
    """The history before a period, the rows that order in it, and the fitted model if any do."""
    past = replace(history.until(period), prices=history.prices.in_period(period - len(history) + 1))
    # While the shop is shut, only orders with a lead time are placed: else a day that it is open would get none.
    ordering = (past.upcoming == period) | (history.model.delay > 0)
    if not ordering.any():
        return past, ordering, None
    return past, ordering, _as_replayed(findings_of(past, controls, period, {}, replayed=True).model, past.positions)


def _by_rules(past: History, cover: float, shelves: Mapping[str, Shelf], model: Model) -> dict[str, Array]:
    targets = {"percentile": percentile_target(past, carried=model.discount > 0), "cover": cover_target(past, cover)}
    return {name: by_rule(past, target, shelves[name].counted.sum(axis=0), model) for name, target in targets.items()}


def _opening(past: History) -> tuple[Array, Array]:
    """The recorded stock, if any, with a period's mean sales due in each period of the lead time."""
    model, mean = past.model, throughput(past)
    waits = np.arange(model.delay.max() + 1)[:, None, None]
    return model.on_hand, (waits < model.delay) * np.where(is_counted(past), np.round(mean), mean)


@contextlib.contextmanager
def _dated(day: np.datetime64) -> Iterator[None]:
    """Name the period in any error."""
    try:
        yield
    except DcoptError as error:
        error.args = (f"in the period {day}: {error}",)
        raise


def _as_replayed(model: Model, positions: Array) -> Model:
    """Without what the price list expects and a replay never brings.

    Only the rows at these `positions` have sales to meet. With a discount of 0, a backlog is dropped as leftovers are,
    and a shortage costs the same either way. The price list's order days are taken to have had the same rhythm before.
    """
    if "next_order" in model.row_terms:
        days = Entries.of_numbers(model.next_order % model.order_every)
        model = replace(model, row_terms={**model.row_terms, "next_order": days})
    unsold = np.setdiff1d(np.flatnonzero(model.present), positions)
    effects = model.stock_effect.copy()
    effects.reshape(model.present.size, -1)[unsold] = 0
    return replace(
        model,
        base_demand=model.base_demand.with_groups([(unsold, Constant(np.zeros(unsold.size)))]),
        stock_effect=effects,
        backorder=model.backorder & (model.discount > 0),
    )


def as_it_was(history: History, first: int) -> Record | None:
    """What the shop did, if its stock is recorded wherever it sold. A gap in the counts takes the count before."""
    if has_links(history.model):  # the counts do not tell what was shipped or transferred
        return None
    closing, demand = history.closing_stock, demand_met(history, first)
    counted = np.maximum.accumulate(np.where(np.isnan(closing), 0, np.arange(len(history))), axis=1)
    closing = np.take_along_axis(closing, counted, axis=1)
    if np.isnan(closing[:, first:]).all() or np.any(np.isnan(closing[:, first:]) & (history.sales[:, first:] > 0)):
        return None
    left = on_rows(history, closing[:, first - 1 :])
    left = np.where(history.model.backorder, left, np.maximum(left, 0))
    received = np.maximum(left[1:] + demand - left[:-1] * (history.model.discount > 0), 0)
    return Record(received, left[1:], np.clip(-left[1:], 0, demand))
