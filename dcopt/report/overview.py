"""What a manager looks at first: where the money goes, what may run out, and what holds profit back."""

from __future__ import annotations

import base64
from typing import Any, NamedTuple

import numpy as np

from dcopt.analysis.stockouts import stockouts
from dcopt.analysis.tightest import LimitCurve, limit_curve
from dcopt.common.clock import Deadline
from dcopt.common.display import amount, counted, money
from dcopt.common.values import Array
from dcopt.model.arrival.figures import signed_parts
from dcopt.model.model import Model
from dcopt.model.sharing.serving import as_at_sources
from dcopt.model.supply.tariff import order_costs
from dcopt.plans.plan import Plan
from dcopt.plans.purchases import by_supplier, supplier_column
from dcopt.report.plots import drawing, picture
from dcopt.solving.what_if.rounding import rounded_to_add_up
from dcopt.solving.what_if.titles import title_column

_MOST_BARS = 8
_AT_RISK = 10  # percent
_PARTS = {  # any other part of profit goes by its own name
    "purchases": "Purchases, net of stock carried over",
    "penalties": "Shortage penalties",
}
_BLUE = "#15599c"


class Bar(NamedTuple):
    """One line of a bar chart. The page draws it, so that its text wraps and can be searched."""

    label: str
    detail: str
    figure: str
    length: float  # as a share of the chart's width; beyond 1, no bar is drawn


def item_name(model: Model, position: int) -> str:
    item, title = model.items[position // len(model.channels)], title_column(model)
    return f"{item} {model.columns[title].text.flat[position]}".strip() if title else item


def _channel(model: Model, position: int) -> str:
    return model.channels[position % len(model.channels)]


def spend(plan: Plan) -> dict[str, Any]:
    """Bars by supplier, or for the largest orders if the item table names no supplier."""
    model, total = plan.model, plan.order_cost or 1.0
    if table := by_supplier(model, plan.purchases, _MOST_BARS):
        lines = zip(table["supplier"], table["items_to_order"], table["order_cost"], strict=True)
        found = [(name, f"{counted(items, 'item')}, {cost / total:.0%} of spend", cost) for name, items, cost in lines]
    else:
        costs = order_costs(model, plan.orders).ravel()
        found = [
            (item_name(model, at), f"{_channel(model, at)}, {costs[at] / total:.0%} of spend", costs[at])
            for at in np.argsort(-costs, kind="stable")[:_MOST_BARS]
            if plan.purchases.flat[at] > 0
        ]
    largest = (found[0][2] if found else 0) or 1.0  # the sum of the other suppliers may be far more
    return {
        "by_supplier": supplier_column(model) is not None,
        "bars": [Bar(label, detail, money(cost), cost / largest) for label, detail, cost in found],
    }


def risks(plan: Plan) -> dict[str, Any]:
    """The rows most likely to run out: before today's order arrives, or in the coming period if it is there at once."""
    model, paths = plan.model, None
    if model.delay.any() or model.next_order.any():
        chance, units, paths = stockouts(model, plan.transfers)
    else:
        chance, units = (1 - plan.service_level) * model.present, (1 - plan.fill_rate) * plan.expected_demand
    percent: Array = np.round(100 * chance).ravel()
    delay = as_at_sources(model, model.delay)

    def detail(at: int) -> str:
        wait = f", lead time {counted(delay.flat[at], period_word(model))}" if paths else ""
        if paths and model.next_order.flat[at]:
            wait += f", next order in {counted(model.next_order.flat[at], period_word(model))}"
        short = amount(units.flat[at], 2) if units.flat[at] < 10 else f"{units.flat[at]:,.0f}"
        return f"{_channel(model, at)}: {amount(model.on_hand.flat[at], 4)} on hand{wait}, about {short} short"

    ranked = np.lexsort((-(units * model.price).ravel(), -percent))[:_MOST_BARS]
    return {
        "paths": paths,
        "least": _AT_RISK,
        "chance": chance,
        "likely": int(np.any(chance > 0.5, axis=1).sum()),
        "bars": [
            Bar(item_name(model, at), detail(at), f"{percent[at]:.0f}%", chance.flat[at])
            for at in ranked
            if percent[at] >= _AT_RISK
        ],
    }


def profit_rows(plan: Plan) -> list[tuple[str, str]]:
    """Every part of profit with its sign, and then the profit, to which they add up."""
    parts = signed_parts(plan.model, plan.parts)
    decimals = 2 if max(map(abs, parts.values())) >= 1 else 4  # cents would hide most of a very small sum
    names = [_PARTS.get(name, name.replace("_", " ").capitalize()) for name in parts]
    sums = [*rounded_to_add_up(parts.values(), plan.profit, decimals), plan.profit]
    return [(name, f"{value:,.{decimals}f}") for name, value in zip([*names, "Profit"], sums, strict=True)]


def period_word(model: Model) -> str:
    """What to call one period."""
    return model.period if model.period in ("day", "week", "month") else "period"


def tightest(plan: Plan, deadline: Deadline) -> dict[str, Any] | None:
    """The curve of profit against the tightest limit, as a picture and as figures."""
    if (curve := limit_curve(plan, deadline)) is None:
        return None
    return {
        "name": curve.name,
        "binding": curve.report.binding,
        "estimated": curve.estimated,
        "points": [(_limit(curve, limit), money(profit)) for limit, profit in curve.profits.items()],
        "image": base64.b64encode(_picture(curve, period_word(plan.model))).decode(),
    }


def _limit(curve: LimitCurve, value: float) -> str:
    return f"{100 * value:.4g}%" if curve.report.is_share else amount(value, 4)


def _picture(curve: LimitCurve, period: str) -> bytes:
    """It holds none of a user's text, for which the plotting library may lack the letters."""
    report, points = curve.report, dict(curve.profits)
    now = report.limit if report.binding else report.value  # a slack limit may be far off to one side
    profit = points[now] = points.pop(report.limit)
    with drawing((5.2, 3.4)) as figure:
        axes = figure.subplots()
        axes.plot(*zip(*sorted(points.items()), strict=True), "o-", color=_BLUE, markersize=4)
        axes.plot(now, profit, "o", color="#d99500", markersize=11, label="this plan")
        axes.set(xlabel=f"limit ({report.side})" if curve.name else "budget", ylabel=f"expected profit per {period}")
        axes.xaxis.set_major_formatter(lambda value, _: _limit(curve, value))
        axes.yaxis.set_major_formatter(lambda value, _: amount(value))
        axes.locator_params(nbins=4)
        axes.grid(axis="y", color="#dde3ea")
        figure.legend(loc="outside upper left", frameon=False)
        return picture(figure, "svg")
