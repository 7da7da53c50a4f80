"""The report: one self-contained page for a manager."""

from __future__ import annotations

import base64
from pathlib import Path
from typing import Any

import numpy as np

from dcopt.analysis.evaluation import effects_gain
from dcopt.common.display import Table, amount, cells, heading_of, is_text, money, plain
from dcopt.errors import InputError
from dcopt.files.output import check_target, write_file
from dcopt.model.arrival.equivalent import is_timed, weighs_leftovers
from dcopt.model.catalogue import labelled
from dcopt.plans.plan import Plan, Stocking, describe_limit, lead_columns, totals
from dcopt.reading.options import PathLike
from dcopt.report.plots import picture, plot
from dcopt.solving.horizon.plan import HorizonPlan

SUFFIXES = (".html", ".htm")
_FIRST_ROWS, _MOST_ROWS, _MOST_CAPACITIES = 25, 25_000, 10


def write_report(plan: Plan, path: PathLike) -> None:
    """Write a page with the orders, the profit and its parts, what binds, and the gain over ignoring stock effects."""
    import jinja2

    if not isinstance(plan, Plan):
        raise InputError(f"a report needs a plan from dcopt.solve, not a {type(plan).__name__}.")
    check_target(Path(path), SUFFIXES)
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("dcopt.report"),
        autoescape=True,
        trim_blocks=True,
        lstrip_blocks=True,
        undefined=jinja2.StrictUndefined,
    )
    environment.filters |= {"money": money, "amount": amount}
    write_file(Path(path), environment.get_template("report.html").render(_content(plan)).encode())


def _content(plan: Plan) -> dict[str, Any]:
    model = plan.model
    orders = labelled(
        model,
        order=plan.orders,
        order_cost=plan.orders * model.cost,
        on_hand=model.on_hand,
        **lead_columns(plan),
        level=plan.levels,
        service_level=plan.service_level,
        fill_rate=plan.fill_rate,
    )
    rows = orders["order"].size
    ranked = np.argsort(-orders["order_cost"], kind="stable") if rows > _FIRST_ROWS else np.arange(rows)
    if len(model.items) == 1:
        del orders["item"]
    image = None
    if model.shape == (1, 2):
        figure = plot(Stocking(model=model, levels=plan.levels, constraints=plan.constraints))
        figure.set_size_inches(6.4, 4.6)  # small, so that its text can be read on a phone
        image = base64.b64encode(picture(figure, "svg")).decode()
    return {
        "plan": plan,
        "title": model.items[0] if len(model.items) == 1 else f"{len(model.items):,} items",
        "order_cost": float(orders["order_cost"].sum()),
        "horizon": isinstance(plan, HorizonPlan),
        "gain": None if isinstance(plan, HorizonPlan) else effects_gain(plan),
        "has_effects": bool(model.stock_effect.any()),
        "timed": is_timed(model),
        "weighed": weighs_leftovers(model),
        "rows": rows,
        "totals": _grid(totals(plan)) if rows > _FIRST_ROWS else None,
        "first": _grid({name: values[ranked[:_FIRST_ROWS]] for name, values in orders.items()}),
        "rest": _grid({name: values[ranked[_FIRST_ROWS:_MOST_ROWS]] for name, values in orders.items()}),
        "unlisted": max(rows - _MOST_ROWS, 0),
        "limits": _limits(plan),
        "full": int(np.sum(plan.capacity_price > 0)),
        "capacities": _grid(_capacities(plan)),
        "image": image,
        "method": heading_of(plan),
    }


def _grid(table: Table) -> dict[str, Any]:
    columns = {name: plain(values) for name, values in table.items()}
    return {
        "headers": [name.replace("_", " ").capitalize() for name in columns],
        "words": sum(is_text(values) for values in columns.values()),  # they always come first
        "rows": list(zip(*(cells(name, values) for name, values in columns.items()), strict=True)),
    }


def _limits(plan: Plan) -> list[dict[str, str]]:
    limits = []
    for name, each in plan.constraints.items():
        if not each.binding:
            worth = (
                "Not reached, so relaxing it gains nothing."
                if not plan.model.integer
                else "Not reached exactly; orders come in whole packs or lots."
            )
        elif each.shadow_price is None:
            worth = "Binds. This plan gives it no price per unit."
        else:
            share = each.kind in ("service_level", "fill_rate")
            unit, price = (
                ("0.1 percentage point", each.shadow_price / 1000) if share else ("one unit", each.shadow_price)
            )
            verb = "Raising" if price >= 0 else "Lowering"
            worth = f"Binds. {verb} it by {unit} gains about {money(abs(price))} per period."
        limits.append(
            {
                "name": name,
                "limit": describe_limit(each.min, each.max),
                "value": amount(each.value),
                "worth": worth,
            }
        )
    return limits


def _capacities(plan: Plan) -> Table:
    table = labelled(plan.model, capacity=plan.model.capacity, gain_per_extra_unit=np.nan_to_num(plan.capacity_price))
    best = np.argsort(-table["gain_per_extra_unit"], kind="stable")[:_MOST_CAPACITIES]
    return {name: values[best[table["gain_per_extra_unit"][best] > 0]] for name, values in table.items()}
