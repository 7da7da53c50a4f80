"""The report: one self-contained page for a manager."""

from __future__ import annotations

import base64
import hashlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from dcopt.analysis.evaluation import effects_gain
from dcopt.common.clock import Deadline
from dcopt.common.display import Table, amount, cells, counted, heading_of, is_text, money, plain, table_of
from dcopt.common.values import Array
from dcopt.errors import InputError
from dcopt.files.output import check_target, write_file
from dcopt.histories.form import Form
from dcopt.histories.history import History
from dcopt.histories.read import read_history
from dcopt.model.arrival.equivalent import is_timed
from dcopt.model.catalogue import has_fees, has_links, has_warehouses, labelled
from dcopt.model.model import Model
from dcopt.model.supply.tariff import order_costs
from dcopt.plans.constraint_report import ConstraintReport, describe_limit, leading_limits
from dcopt.plans.coverage import outlook
from dcopt.plans.plan import Plan, Stocking, lead_columns, planner_notes, shipped_column, totals
from dcopt.plans.purchases import supplier_column
from dcopt.plans.sharing import source_column
from dcopt.plans.suppliers import supplier_table
from dcopt.reading.options import PathLike, Reading
from dcopt.report import overview
from dcopt.report.plots import picture, plot
from dcopt.report.reasons import reasons
from dcopt.solving.horizon.plan import HorizonPlan
from dcopt.solving.what_if.explanation import limits_that_matter
from dcopt.solving.what_if.titles import title_column

SUFFIXES = (".html", ".htm")
_FIRST_ROWS, _MOST_ROWS, _MOST_CAPACITIES = 50, 50_000, 10


def write_report(
    plan: Plan,
    path: PathLike,
    *,
    time_limit: float | None = None,
    history: Any = None,
    channels: Mapping[str, str] | None = None,
    columns: Mapping[str, str | Sequence[str]] | None = None,
    decimal: str | None = None,
    dates: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    skip_bad_rows: bool = False,
) -> None:
    """Write a page with the spend, the risks, the orders and their reasons, the profit, and what holds it back.

    plan: from `solve`.
    path: ends in .html.
    time_limit: in seconds. Comparisons and explanations take further solves, and those that would pass it are left out.
    history: past sales for the pictures, in any form that `fit` takes. They do not change the plan.
    channels, dates, columns, decimal, encoding, sheet, skip_bad_rows: how to read the history, as in `fit`.

    >>> import dcopt
    >>> dcopt.write_report(dcopt.solve(dcopt.paper_model()), "report.html")
    """
    deadline = Deadline.after(time_limit)
    if not isinstance(plan, Plan):
        raise InputError(f"a report needs a plan from dcopt.solve, not a {type(plan).__name__}.")
    check_target(Path(path), SUFFIXES)
    reading = Reading(columns, decimal, dates, encoding, sheet, skip_bad_rows)
    past = None if history is None else read_history(history, plan.model, reading, Form(channels=channels))
    write_page(plan, Path(path), past, deadline)


def write_page(plan: Plan, path: Path, history: History | None, deadline: Deadline) -> None:
    """The report, from a history that has been read."""
    import jinja2

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("dcopt.report"),
        autoescape=True,
        trim_blocks=True,
        lstrip_blocks=True,
        undefined=jinja2.StrictUndefined,
    )
    environment.filters |= {"money": money, "amount": amount, "counted": counted}
    script = environment.get_template("table.js").render()
    allowed = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()  # the page runs no other script
    content = _content(plan, history, deadline)
    page = environment.get_template("report.html").render(content, script=script, script_hash=allowed)
    write_file(path, page.encode(errors="replace"))


def _content(plan: Plan, history: History | None, deadline: Deadline) -> dict[str, Any]:
    model, horizon, risks = plan.model, isinstance(plan, HorizonPlan), overview.risks(plan)
    catalogue = len(model.items) > 1
    limits, remarks = leading_limits(plan.constraints, integer=model.integer)
    orders, ranked = _orders(plan, risks["chance"] if risks["paths"] else None)
    rows = orders["order"].size
    unit, name = overview.period_word(model), counted(len(model.items), "item") if catalogue else model.items[0]
    image = None
    if model.shape == (1, 2) and not has_links(model):
        figure = plot(Stocking(model=model, levels=plan.levels, constraints=plan.constraints))
        figure.set_size_inches(6.4, 4.6)  # small, so that its text can be read on a phone
        image = base64.b64encode(picture(figure, "svg")).decode()
    content = {
        "plan": plan,
        "title": "Stock plan" if name == "item" else f"Stock plan: {name}",
        "unit": unit,
        "catalogue": catalogue,
        "horizon": horizon,
        "gain": None if horizon else effects_gain(plan, deadline),
        "has_effects": bool(model.stock_effect.any() or model.elasticity.any()),
        "timed": is_timed(model),
        "transferred": float(plan.transfers.sum()) if has_warehouses(model) else None,
        "notes": planner_notes(plan),
        "ordered": int(np.any(plan.purchases > 0, axis=1).sum()),
        "spend": overview.spend(plan),
        "suppliers": _grid(supplier_table(plan.suppliers)) if plan.suppliers else None,
        "late": _grid(table_of([vars(each) for each in plan.late_orders])) if plan.late_orders else None,
        "risks": risks,
        "curve": overview.tightest(plan, deadline) if (catalogue or limits) and not horizon else None,
        "totals": _grid(totals(plan)) if catalogue and len(model.channels) > 1 else None,
        "name_headers": [_header(name) for name in (title_column(model), supplier_column(model)) if name],
        "first_rows": _FIRST_ROWS,
        "unlisted": max(rows - _MOST_ROWS, 0),
        "profit_rows": overview.profit_rows(plan),
        "remarks": remarks,
        "capped": bool(np.isfinite(model.capacity[model.present]).any()),
        "full": int(np.sum(plan.capacity_price > 0)),
        "out_of_time": deadline.passed,
        "capacities": _grid(_capacities(plan)),
        "image": image,
        "method": heading_of(plan),
    }
    why = None if horizon else reasons(plan, ranked, history, deadline)  # last, since it can use any time that is left
    grid = _grid({name: values[:_MOST_ROWS] for name, values in orders.items()})
    explained = why["lines"] if why else []
    mattering = limits_that_matter(plan) if explained else set()  # the explanations have made the solves for that
    return content | {
        "why": why,
        "orders": _linked(grid, ranked, explained),
        "limits": [_limit(name, each, unit, model, matters=name in mattering) for name, each in limits.items()],
    }


def _orders(plan: Plan, risk: Array | None) -> tuple[dict[str, Array], Array]:
    """Every row, with a catalogue's largest orders first, and each one's place in (items, channels)."""
    model = plan.model

    def words(name: str | None) -> dict[str, Array]:
        return {name: model.columns[name].text} if name else {}

    table = labelled(
        model,
        **words(title_column(model)),
        order=plan.orders,
        order_cost=order_costs(model, plan.orders),
        **_due_column(plan),
        **source_column(model),
        **words(supplier_column(model)),
        on_hand=model.on_hand,
        **{name: values for name, values in lead_columns(plan).items() if name != "lead_days"},
        level=plan.levels,
        **({} if risk is None else {"sold_out_before_arrival": risk}),
        service_level=plan.service_level,
        fill_rate=plan.fill_rate,
        **shipped_column(plan),
    )
    positions = np.flatnonzero(model.present)
    if len(model.items) == 1:
        return {name: values for name, values in table.items() if name != "item"}, positions
    largest = np.lexsort((-table["order"] * (table.get("from", "") != ""), -table["order_cost"]))
    return {name: values[largest] for name, values in table.items()}, positions[largest]


def _due_column(plan: Plan) -> dict[str, Array]:
    """The date on which each order arrives, if the model has dates."""
    if not (plan.model.today and plan.model.period):
        return {}
    return {"due": np.where(plan.orders > 0, outlook(plan.model, plan.levels, plan.orders)["due"], "")}


def _linked(grid: dict[str, Any], positions: Array, explained: list[dict[str, Any]]) -> dict[str, Any]:
    """The grid of orders, in which each explained order leads to its explanation."""
    from markupsafe import Markup

    rows, column = list(grid["rows"]), grid["headers"].index("Order")
    for at in np.flatnonzero(np.isin(positions[: len(rows)], [line["position"] for line in explained])):
        link = Markup('<a href="#why-{}">{}</a>').format(positions[at], rows[at][column])
        rows[at] = (*rows[at][:column], link, *rows[at][column + 1 :])
    return grid | {"rows": rows}


def _header(name: str) -> str:
    return name.replace("_", " ").capitalize()


def _grid(table: Table) -> dict[str, Any]:
    columns = {name: plain(values) for name, values in table.items()}
    return {
        "headers": list(map(_header, columns)),
        "words": [at for at, values in enumerate(columns.values(), 1) if is_text(values)],
        "rows": list(zip(*(cells(name, values) for name, values in columns.items()), strict=True)),
    }


def _limit(name: str, report: ConstraintReport, period: str, model: Model, *, matters: bool) -> dict[str, str]:
    if not report.binding and matters:
        worth = "Not reached, but it changes the orders: those that would be best without it do not fit."
    elif not report.binding:
        lumpy = model.integer or has_fees(model)  # a whole pack or order more may not fit
        worth = "Not reached." if lumpy or report.shadow_price is None else "Not reached, so relaxing it gains nothing."
    elif not report.shadow_price:
        worth = "Binds. This plan gives it no price per unit."
    else:
        unit, price = ("0.1 percentage point", 0.001) if report.is_share else ("one unit", 1.0)
        price *= report.shadow_price
        verb = "Raising" if price > 0 else "Lowering"
        worth = f"Binds. {verb} it by {unit} gains about {amount(abs(price), 3)} per {period}."
    return {
        "name": name,
        "limit": describe_limit(report.min, report.max),
        "value": amount(report.value),
        "worth": worth,
    }


def _capacities(plan: Plan) -> Table:
    table = labelled(plan.model, capacity=plan.model.capacity, gain_per_extra_unit=np.nan_to_num(plan.capacity_price))
    best = np.argsort(-table["gain_per_extra_unit"], kind="stable")[:_MOST_CAPACITIES]
    return {name: values[best[table["gain_per_extra_unit"][best] > 0]] for name, values in table.items()}
