"""Past sales, the forecast and stock over time for some rows, and the coordinates of their small pictures."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from dcopt.common.display import amount, counted
from dcopt.common.values import Array, times
from dcopt.histories.history import History
from dcopt.model.catalogue import arrivals, multipliers
from dcopt.model.elastic.power import scales
from dcopt.model.model import Model
from dcopt.plans.coverage import coverage, with_dependants
from dcopt.plans.plan import Plan

PAST = 26  # periods
_FEWEST_AHEAD, _BEYOND_COVER = 6, 2
_BAND = (0.1, 0.9)
_LEFT, _RIGHT = 44, 354  # in a picture that is 360 wide
_DEMAND, _STOCK = (22, 82), (112, 172)  # the top and the bottom of each panel


class Timeline(NamedTuple):
    """One row's units by period. As in its explanation, a source counts with the rows that live on its stock."""

    past: Array  # sales until today, NaN where unknown; empty with no history
    mean: Array  # demand from today, at the plan's levels
    band: Array  # (2, periods); NaN for a source, since quantiles do not add up
    opening: Array  # stock after a period's arrivals, at mean demand and with no later order
    closing: Array
    arrival: int  # of today's order


def timelines(plan: Plan, positions: Array, history: History | None) -> list[Timeline]:
    """For the rows at these places of the flattened (items, channels)."""
    model, cover = plan.model, coverage(plan.model)
    lengths = np.maximum(cover.periods.ravel()[positions] + _BEYOND_COVER, _FEWEST_AHEAD)
    due, past = arrivals(model), _past(model, positions, history)
    scale = np.broadcast_to(scales(model, plan.levels), model.shape)
    drawn = times(model.stock_effect, np.maximum(plan.levels, 0))
    base = model.base_demand.take(positions[:, None])
    alone = with_dependants(model, model.present * 1.0).ravel()[positions] <= 1
    stock, periods = cover.stock, []
    for period in range(lengths.max()):
        season = multipliers(model, period + 1)
        mean = with_dependants(model, np.maximum(scale * season * model.base_demand.mean + drawn, 0))
        arriving = with_dependants(model, due[period]) if period < len(due) else 0
        opening = stock + arriving + plan.orders * (model.delay == period)
        stock = np.where(model.backorder, opening - mean, np.maximum(opening - mean, 0))
        demand = base.scaled(season.ravel()[positions, None])
        band = [scale.flat[positions] * demand.quantile(chance).ravel() + drawn.flat[positions] for chance in _BAND]
        figures = [each.flat[positions] for each in (mean, opening, stock)]
        periods.append([*figures, *np.where(alone, np.maximum(band, 0), np.nan)])
    return [
        Timeline(sales, ahead[0, :length], ahead[3:, :length], ahead[1, :length], ahead[2, :length], int(delay))
        for sales, ahead, length, delay in zip(
            past, np.transpose(periods), lengths, model.delay.flat[positions], strict=True
        )
    ]


def _past(model: Model, positions: Array, history: History | None) -> list[Array]:
    if history is None:
        return [np.empty(0)] * positions.size
    now = int(history.calendar.index(np.datetime64(model.today))) if model.today else len(history)
    places = {item: at for at, item in enumerate(model.items)}
    item, channel = np.divmod(history.positions, len(model.channels))
    item = np.array([places.get(name, -1) for name in history.model.items])[item]
    periods = []
    for period in range(max(now - PAST, 0), now):
        sales = np.full(model.shape, np.nan)
        if period < len(history):
            sales[item[item >= 0], channel[item >= 0]] = history.sales[item >= 0, period]
        known = with_dependants(model, ~np.isnan(sales) * 1.0) > 0
        periods.append(np.where(known, with_dependants(model, np.nan_to_num(sales)), np.nan).flat[positions])
    rows = np.reshape(periods, (len(periods), positions.size)).T
    return [row[:0] if np.isnan(row).all() else row for row in rows]


def sketch(line: Timeline, unit: str) -> dict[str, Any]:
    """What the page draws: demand above and stock below, on the same periods. It holds none of a user's text."""
    before, ahead = line.past.size, line.mean.size
    today = _LEFT + (_RIGHT - _LEFT) * min(before / (before + ahead), 0.55)  # the past must leave room for the stock
    edges = np.append(np.linspace(_LEFT, today, before + 1)[:-1], np.linspace(today, _RIGHT, ahead + 1))
    steps = np.repeat(edges[before:], 2)[1:-1]  # both ends of each period ahead
    most = float(np.nanmax([*line.past, *line.mean, *line.band[1]])) or 1.0
    stock = np.column_stack([line.opening, line.closing]).ravel()
    least, highest = min(stock.min(), 0), max(stock.max(), 0) or 1.0

    def demand_at(units: Array) -> Array:
        return np.asarray(np.interp(units, (0, most), _DEMAND[::-1]))

    def stock_at(units: Any) -> Any:
        return np.interp(units, (least, highest), _STOCK[::-1])

    low, high = demand_at(np.repeat(line.band, 2, axis=1))
    sold = zip((edges[:before] + edges[1 : before + 1]) / 2, demand_at(line.past), line.past > 0, strict=True)
    return {
        "sales": "".join(f"M{x:.1f} {_DEMAND[1]}V{y:.1f}" for x, y, any_sold in sold if any_sold),
        "bar": f"{0.7 * (edges[1] - edges[0]):.1f}",
        "mean": _points(steps, demand_at(np.repeat(line.mean, 2))),
        "band": "" if np.isnan(low).any() else _points([*steps, *steps[::-1]], [*high, *low[::-1]]),
        "stock": _points(steps, stock_at(stock)),
        "zero": f"{stock_at(0):.1f}",
        "today": f"{today:.1f}",
        "arrival": (f"{edges[before + line.arrival]:.1f}", f"{stock_at(line.opening[line.arrival]):.1f}"),
        "most": _rounded(most),
        "highest": _rounded(highest),
        "start": f"{counted(before, unit)} ago" if before >= ahead else "",
        "end": f"in {counted(ahead, unit)}",
        "has_past": bool(before),
        "words": f"Demand of about {_rounded(line.mean[0])} this {unit}. Stock of about "
        f"{_rounded(line.opening[line.arrival])} once the order has arrived, and {_rounded(line.closing[-1])} "
        f"after {counted(ahead, unit)}.",
    }


def _points(across: Iterable[float], down: Iterable[float]) -> str:
    return " ".join(f"{x:.1f},{y:.1f}" for x, y in zip(across, down, strict=True))


def _rounded(units: float) -> str:
    """Short enough for the margin of a picture."""
    if abs(units) >= 1e5:
        return f"{units / 1e6:.3g}M"
    return f"{units:,.0f}" if abs(units) >= 10 else amount(units, 2)
