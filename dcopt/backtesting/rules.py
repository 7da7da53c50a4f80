"""Planners' rules. Each orders up to a target, counting what is on hand and on its way."""

from __future__ import annotations

import numpy as np

from dcopt.common.values import Array
from dcopt.histories.history import History
from dcopt.model.arrival.look_ahead import lot_sizes
from dcopt.model.catalogue import at_source, to_source
from dcopt.model.model import Model
from dcopt.model.sharing.folding import gathered
from dcopt.model.supply import tariff

RECENT = 13  # periods that a rule looks back; in a daily history, weeks
PERCENTILE = 80
_TOP_UP, _MOST_TOP_UPS = 1.1, 100  # the steps by which targets are raised to reach a minimum value


def on_rows(history: History, values: Array) -> Array:
    """From (series, ...) to (..., items, channels), with zero where there is no series or no value."""
    rows = np.zeros((*values.shape[1:], history.prices.present.size))
    rows[..., history.positions] = np.nan_to_num(values.T)
    return rows.reshape(*values.shape[1:], *history.prices.shape)


def _recent_sales(history: History, periods: int) -> Array:
    """The last periods' sales, with zero while the shop was shut, and NaN where unknown or never in stock."""
    sales = np.maximum(history.sales[:, -periods:], 0)
    sales[history.sold_out[:, -periods:] & (sales == 0)] = np.nan
    sales[:, history.closed[-periods:]] = 0
    return np.pad(sales, ((0, 0), (periods - sales.shape[1], 0)), constant_values=np.nan)


def _stride(history: History) -> int:
    return 7 if history.period == "day" else 1


def recent_mean(history: History) -> Array:
    """Each row's mean sales per period."""
    sales = _recent_sales(history, RECENT * _stride(history))
    return on_rows(history, np.nansum(sales, axis=1) / np.maximum(np.sum(~np.isnan(sales), axis=1), 1))


def _stockless(model: Model) -> Array:
    """`ships_from` for the rows that have no stock of their own, and else −1."""
    return np.where(model.capacity == 0, model.ships_from, -1)


def throughput(history: History) -> Array:
    """The mean that each row's stock must supply: its own sales, and those of the rows that live on it."""
    mean = gathered(recent_mean(history), _stockless(history.model))
    return np.asarray(mean + to_source(mean, history.model.supplied_by))


def is_counted(history: History) -> Array:
    """The rows whose sales are whole numbers, and those of all that they supply."""
    model, split = history.model, on_rows(history, np.any(history.sales > np.floor(history.sales), axis=1))
    split = split + to_source(split, model.ships_from)
    sold = on_rows(history, np.ones(history.positions.size)) > 0
    return np.asarray((split + to_source(split, model.supplied_by) == 0) & (sold | (throughput(history) > 0)))


def _covered(model: Model, *, carried: bool) -> Array:
    """The periods that an order must cover, less one. A row with no stock of its own goes by its source's."""
    covered = model.delay + carried * (model.order_every - 1)
    return np.where(_stockless(model) < 0, covered, at_source(covered, model.ships_from)).astype(int)


def cover_target(history: History, cover: float) -> Array:
    carried = history.model.discount > 0
    return np.asarray(recent_mean(history) * (cover + carried * _covered(history.model, carried=carried)))


def percentile_target(history: History, *, carried: bool) -> Array:
    """A high percentile of recent sales over as many periods as an order must cover, on the same weekdays if daily.

    Where leftovers are not `carried`, an order covers only the period in which it arrives.
    """
    covered = _covered(history.model, carried=carried)
    delays, stride = covered.ravel()[history.positions], _stride(history)
    mean, targets = recent_mean(history).ravel()[history.positions], np.zeros(delays.size)
    for delay in np.unique(delays).tolist():
        rows, latest = delays == delay, -(-(delay + 1) // stride)
        sales = _recent_sales(history, (latest + RECENT - 1) * stride)[rows]
        waits = np.arange(0 if carried else delay, delay + 1)
        sums = np.sort(sales[:, stride * np.arange(RECENT)[:, None] + waits].sum(axis=2), axis=1)
        # NumPy's own percentile of data with gaps takes one series at a time.
        place = PERCENTILE / 100 * np.maximum(np.sum(~np.isnan(sums), axis=1, keepdims=True) - 1, 0)
        low, high = (np.take_along_axis(sums, end(place).astype(int), axis=1) for end in (np.floor, np.ceil))
        found = (low + place % 1 * (high - low))[:, 0]
        targets[rows] = np.where(np.isnan(found), mean[rows] * waits.size, found)
    return on_rows(history, targets)


def by_rule(history: History, target: Array, position: Array, model: Model) -> Array:
    """The orders for each row's own target. A warehouse adds what its stores lack, and their sales until then."""
    link, stores = _stockless(model), model.supplied_by
    target, position = gathered(target, link), gathered(position, link)
    waiting = np.maximum(model.delay, 1) + model.order_every - 1
    target = target + to_source(target - position, stores) + waiting * to_source(throughput(history), stores)
    return on_terms(target, position, model, is_counted(history))


def on_terms(target: Array, position: Array, model: Model, whole: Array) -> Array:
    """On order days only. An order below its minimum value is topped up once a row is at half its target."""
    target = np.where((model.next_order == 0) & (model.sells_until > model.delay), target, position)
    orders = orders_up_to(target, position, model, whole)
    if not model.suppliers:
        return orders
    urgent = tariff.of_rows(model, tariff.supplier_groups(model).sum((orders > 0) * (position <= target / 2) * 1.0) > 0)
    for step in range(1, _MOST_TOP_UPS + 1):
        if not (raised := tariff.of_rows(model, tariff.invoices(model, orders).too_small) & urgent).any():
            break
        higher = orders_up_to(np.where(target == position, position, target * _TOP_UP**step), position, model, whole)
        orders = np.where(raised, higher, orders)
    return np.asarray(orders * ~tariff.of_rows(model, tariff.invoices(model, orders).too_small))


def orders_up_to(target: Array, position: Array, model: Model, whole: Array) -> Array:
    """To the nearest pack, or unit if sales are `whole`, and within capacity. A row that has run out gets a lot."""
    wanted, lot = np.maximum(np.minimum(target, model.capacity) - position, 0), lot_sizes(model)
    pack = np.where(model.case_pack > 0, model.case_pack, 1)
    counted, room = (model.case_pack > 0) | whole, np.maximum(model.capacity - position, 0)
    orders = np.where(counted, np.minimum(np.round(wanted / pack), np.floor(room / pack + 1e-9)) * pack, wanted)
    due = ((wanted >= lot / 2) | (position <= 0)) & (wanted > 0) & (lot <= room)
    return np.asarray(np.where(orders >= lot, orders, lot * due))
