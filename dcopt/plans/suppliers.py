"""What a plan means for each supplier, and the open orders that need chasing."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from dcopt.common.display import Table, amount, counted, money, table_of
from dcopt.common.remarks import about
from dcopt.common.tolerances import FEASIBILITY, SNAP
from dcopt.common.values import Array
from dcopt.model import profit
from dcopt.model.arrival.equivalent import at_arrival
from dcopt.model.arrival.look_ahead import lot_sizes
from dcopt.model.catalogue import arrivals, first_row, has_fees, multipliers, periods_until_due, to_source
from dcopt.model.model import Model
from dcopt.model.sharing.serving import folded
from dcopt.model.supply import tariff
from dcopt.model.supply.entries import as_cell
from dcopt.model.supply.fees import FEES
from dcopt.model.terms import PAPERS_TERMS

_NUDGE = 1e-3  # of an order in fractions, by which it is lowered to see whether that would pay


@dataclass(frozen=True, kw_only=True)
class SupplierOrder:
    """Today's order from one supplier."""

    decision: str  # "order" or "wait"
    value: float  # after price breaks, and without the fee
    fee: float  # that is paid
    to_free_delivery: float | None  # how much more would waive the fee; None if nothing would
    next_order: int  # the periods until its next order day; 0 if that is today
    topped_up: tuple[tuple[str, str], ...]  # the items and channels of which more is ordered only to reach a value


@dataclass(frozen=True, kw_only=True)
class LateOrder:
    """An open order that is overdue, or that comes only after mean demand has used up the stock."""

    item: str
    channel: str
    quantity: float
    due: str  # a date, or periods from now
    problem: str  # "overdue" or "too late"


def supplier_orders(model: Model, levels: Array, free: Array | bool = True) -> dict[str, SupplierOrder]:
    """By name, for each supplier that has terms. The rows that are not `free` were set by a planner."""
    if not model.suppliers:
        return {}
    arrival = at_arrival(model)
    invoices = tariff.invoices(arrival, levels - arrival.on_hand)
    codes = tariff.supplier_groups(model).codes
    waits = np.full(len(model.suppliers) + 1, np.iinfo(int).max)
    np.minimum.at(waits, codes, model.next_order)
    waits[waits == np.iinfo(int).max] = 0
    lines: dict[int, list[tuple[str, str]]] = {}
    for item, channel in zip(*np.nonzero(topped_up(model, levels) & free), strict=True):
        lines.setdefault(int(codes[item, channel]), []).append((model.items[item], model.channels[channel]))
    return {
        name: SupplierOrder(
            decision="order" if invoices.placed[at] else "wait",
            value=float(invoices.value[at]),
            fee=float(invoices.fee[at]),
            to_free_delivery=_to_free(each.fee, each.free_from, float(invoices.value[at])),
            next_order=int(waits[at]),
            topped_up=tuple(lines.get(at, ())),
        )
        for at, (name, each) in enumerate(model.suppliers.items())
    }


def _to_free(fee: float, free_from: float, value: float) -> float | None:
    if not fee or np.isinf(free_from):
        return None
    return 0.0 if value >= free_from * (1 - FEASIBILITY) else free_from - value


def topped_up(model: Model, levels: Array) -> Array:
    """Where a smaller order would earn more, but would miss the supplier's minimum value or its free delivery."""
    arrival = at_arrival(model)
    found = np.zeros(model.shape, bool)
    if not tariff.modes(model).floor.any():
        return found
    orders = levels - arrival.on_hand
    less = np.where(model.case_pack > 0, orders - model.case_pack, orders * (1 - _NUDGE))
    less = np.where(less < lot_sizes(model) * (1 - SNAP), 0, less)
    values = tariff.of_rows(model, tariff.invoices(arrival, orders).value)
    lowered = values - tariff.order_costs(model, orders) + tariff.order_costs(model, less)
    fee, free_from, least = (
        tariff.of_rows(model, tariff.supplier_values(model, key)) for key in ("fee", "free_from", "min_value")
    )
    waived = (fee > 0) & (values >= free_from * (1 - FEASIBILITY))
    needed = tariff.is_ordered(arrival, orders) & (lowered < np.maximum(least, np.where(waived, free_from, 0)))
    terms = [*PAPERS_TERMS, *(term for name, term in arrival.terms.items() if name != FEES)]
    for channel in range(len(model.channels)):
        both = np.array([np.where(np.arange(len(model.channels)) == channel, less, orders), orders])
        earned = sum(term.values(arrival, arrival.on_hand + both, arrival.demand) for term in terms)
        earned = earned + both * tariff.unit_savings(model, both) - model.setup_cost * (both > 0)
        found[:, channel] = np.subtract(*earned.sum(axis=2)) > FEASIBILITY * (model.cost * (orders - less))[:, channel]
    return np.asarray(found & needed)


def supplier_table(orders: Mapping[str, SupplierOrder]) -> Table:
    """Those with an order first, by value. Columns that say nothing are left out."""
    rows = [
        {"supplier": name, **vars(each), "topped_up": _lines(each.topped_up)}
        for name, each in sorted(orders.items(), key=lambda pair: -pair[1].value)
    ]
    names = {"value": "order_cost", "next_order": "periods_to_order_day"}
    return {names.get(key, key): cells for key, cells in table_of(rows).items() if any(cells) or key == "value"}


def _lines(rows: tuple[tuple[str, str], ...]) -> str:
    items = list(dict.fromkeys(item for item, _ in rows))
    return ", ".join(items[:2]) + (f" and {len(items) - 2:,} more" if len(items) > 2 else "")


def late_orders(model: Model) -> list[LateOrder]:
    """Of stock `on_order`, only a list's entries that are due after today's order are looked at."""
    due = arrivals(model)
    after = np.arange(1, model.on_order.shape[2] + 1) > model.delay[:, :, None]
    item, channel, wait = np.nonzero(model.on_order * after * (model.on_order_total == 0)[:, :, None])
    positions = item * len(model.channels) + channel
    quantity = model.on_order[item, channel, wait]
    waits = wait + 1.0
    days = [as_cell(each) for each in waits.tolist()]
    if (orders := model.open_orders) is not None:
        positions = orders.positions
        quantity = orders.quantity
        waits = periods_until_due(model)
        days = [as_cell(each) for each in orders.due.listed()]
    if not positions.size:
        return []
    links = np.where(folded(model), model.ships_from, -1), model.supplied_by

    def of_echelons(values: Array) -> Array:
        """A source's stock is for its receivers too, and theirs spares it."""
        for link in links:
            values = values + to_source(values, link)
        return values

    stock = of_echelons(model.on_hand)
    empty = np.zeros(due.shape, bool)
    for period in range(1, len(due)):
        stock = stock + of_echelons(due[period - 1] - model.base_demand.mean * multipliers(model, period))
        empty[period] = stock < -SNAP * np.abs(model.base_demand.mean)
        stock = np.where(model.backorder, stock, np.maximum(stock, 0))
    too_late = empty.reshape(len(due), -1)[np.maximum(np.ceil(waits - 1e-9), 0).astype(int), positions]
    item, channel = np.divmod(positions, len(model.channels))
    return [
        LateOrder(
            item=model.items[item[at]],
            channel=model.channels[channel[at]],
            quantity=float(quantity[at]),
            due=days[at],
            problem="overdue" if waits[at] < 0 else "too late",
        )
        for at in np.flatnonzero((too_late | (waits < 0)) & (quantity > 0))
    ]


def supplier_warnings(model: Model, levels: Array) -> Iterator[str]:
    """Open orders to chase, and terms that cannot hold or that keep a shelf empty."""
    late = late_orders(model)
    for problem, advice in (
        ("overdue", "is overdue. It is taken to come in one period"),
        ("too late", "comes too late to stop a shortage. Ask for it sooner"),
    ):
        if found := [each for each in late if each.problem == problem]:
            row = model.label(np.ravel_multi_index(model.index(found[0].item, found[0].channel), model.shape))
            rows, items = np.zeros(model.shape, bool), {name: at for at, name in enumerate(model.items)}
            rows[[items[each.item] for each in found], [model.channels.index(each.channel) for each in found]] = True
            more = f" (and {counted(len(found) - 1, 'other')})" if len(found) > 1 else ""
            yield about(
                rows,
                f"an open order is {problem}",
                f"The open order of {amount(found[0].quantity)} for {row}{more} {advice}.",
            )
    if (dear := (model.price_breaks[..., 1] > model.cost[:, :, None]) & np.isfinite(model.price_breaks[..., 1])).any():
        yield about(
            dear.sum(axis=2) > 0,
            "price break above cost",
            f"A price break of {first_row(model, dear.sum(axis=2) > 0)[1]} is above its cost, and is not used.",
        )
    if (dear := np.isfinite(model.sells_until) & (model.salvage > model.cost)).any():
        yield about(
            dear,
            "salvage above cost",
            f"The salvage of {first_row(model, dear)[1]} is above its cost, and counts as the cost.",
        )
    if (idle := np.isinf(model.sells_until) & (model.salvage != 0)).any() and np.isinf(model.sells_until).all():
        yield f"The salvage of {first_row(model, idle)[1]} is not used, since nothing has a sells_until."
    if idle_names := [name for name, each in model.suppliers.items() if np.isfinite(each.free_from) and not each.fee]:
        yield f"The free_from of the supplier {idle_names[0]!r} is not used, since it has no fee."
    if has_fees(model) and model.suppliers:
        yield from _unordered(model, levels)


def _unordered(model: Model, levels: Array) -> Iterator[str]:
    arrival = at_arrival(model)
    groups = tariff.supplier_groups(model)
    names = list(model.suppliers)
    most = groups.sum(np.where(model.cost > 0, np.minimum(model.capacity, 1e100), 0) * model.cost)
    least = tariff.supplier_values(model, "min_value")
    if (unreachable := (least > most) & (groups.sum(model.present * 1.0) > 0)).any():
        at = int(np.argmax(unreachable))
        yield (
            f"The min_value of the supplier {names[at]!r} is {amount(least[at])}, but by their costs and capacities "
            f"its rows hold only {money(most[at])}, so nothing is ever ordered from it."
        )
    waiting = ~tariff.invoices(arrival, levels - arrival.on_hand).placed & ~unreachable
    demand = np.maximum(profit.expected_demand(arrival, levels), 0)  # a warehouse's may round to below zero
    wanted = demand * model.price * (arrival.highest > arrival.lowest)
    met = groups.sum(wanted * profit.fill_rates(arrival, levels)) if waiting.any() else 0
    charged = groups.sum(tariff.under_a_supplier(model) * 1.0) > 0
    if (starved := waiting & charged & (met < groups.sum(wanted) / 2)).any():
        more = f" (and {counted(int(starved.sum()) - 1, 'other')})" if starved.sum() > 1 else ""
        limits = ", or within the limits" * bool(model.constraints)
        remedy = " Set look_ahead = true, so that later periods help to pay." * (model.look_ahead is False)
        yield (
            f"The supplier {names[int(np.argmax(starved))]!r}{more} gets no order, though most of the demand for its "
            f"rows will go unmet. An order does not pay on its terms{limits}.{remedy}"
        )
