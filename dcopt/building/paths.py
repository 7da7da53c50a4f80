"""Naming any value of a model: by its path in the model file, or by the paper's symbol."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from dcopt.building.base_demand import DEMAND_COLUMNS
from dcopt.building.build import LATER_KEYS, TOP_KEYS, Channel, assemble, build
from dcopt.building.document import to_document
from dcopt.building.schedule import SCHEDULE_COLUMNS
from dcopt.common.values import keyed, number
from dcopt.demand.families import Uniform
from dcopt.errors import InputError, hint, keyword, located
from dcopt.model.catalogue import NUMBER_KEYS
from dcopt.model.model import Model

_PER_CHANNEL = {
    "r": "price",
    "c": "cost",
    "h": "holding",
    "l": "penalty",
    "M": "capacity",
    "x": "on_hand",
    "v": "base_demand.low",
    "u": "base_demand.high",
    "eps": "base_demand",
    "unmet": "unmet",
}
# {0} and {1} stand for the first and the second channel.
SYMBOLS = {
    "gamma": "discount",
    "a1": "channels.{0}.stock_effect.{0}",
    "b1": "channels.{0}.stock_effect.{1}",
    "a2": "channels.{1}.stock_effect.{0}",
    "b2": "channels.{1}.stock_effect.{1}",
    **{f"{symbol}{at + 1}": f"channels.{{{at}}}.{key}" for symbol, key in _PER_CHANNEL.items() for at in (0, 1)},
}
_NEGATED = ("b1", "a2")  # the paper writes cross effects as positive numbers


def paper_model(**symbols: Any) -> Model:
    """The paper's numerical example, with any of its symbols changed.

    The symbols are a1, b1, a2, b2 and gamma, and with 1 for the store or 2 for online: r, c, h, l,
    M, x, v and u (the ends of uniform base demand), eps (any other base demand) and unmet.

    >>> paper_model(b1=0.01, unmet2="lost").stock_effect[0, 0]
    array([ 0.2 , -0.01])
    """
    store = Channel(price=36, cost=20, holding=2, penalty=36, unmet="lost", capacity=1000)
    store.update({"base_demand": Uniform(150, 500), "stock_effect": {"store": 0.2, "online": -0.05}})
    online = Channel(price=32, cost=16, holding=1.5, penalty=24, unmet="backorder", capacity=1000)
    online.update({"base_demand": Uniform(150, 400), "stock_effect": {"store": -0.05, "online": 0.1}})
    example = build(discount=0.9, channels={"store": store, "online": online})
    keyed("the paper's symbols", symbols, SYMBOLS)
    return with_values(example, symbols) if symbols else example


def with_values(model: Model, values: Mapping[str, Any]) -> Model:
    """A copy of the model with the value at each path replaced."""
    document = to_document(model)
    for path, value in values.items():
        if path in _NEGATED:
            value = -number(path, value)
        with located(f"cannot set {path}"):
            _set(model, document, _steps(model, path), value)
    priced_only = np.isnan(model.lead_time).any()  # a price list, whose lead times wait for a fit's period
    return replace(assemble(document, demand_needed=not priced_only), warnings=model.warnings)


def _steps(model: Model, path: str) -> list[str]:
    """A path in full. `channels.` and `constraints.` may be left out, and names may hold dots."""
    if path in SYMBOLS:
        if len(model.channels) != 2:
            raise InputError("the paper's symbols need a model of two channels.")
        return [step.format(*model.channels) for step in SYMBOLS[path].split(".")]
    steps, rest = list[str](), path
    while rest:
        names = (*model.channels, *model.constraints, *(model.items if steps == ["items"] else ()))
        matching = [name for name in names if f"{rest}.".startswith(f"{name}.")]
        steps.append(max(matching, key=len, default=rest.split(".")[0]))
        rest = rest[len(steps[-1]) + 1 :]
    keys = [key for key in TOP_KEYS if key != "format"]
    owned = (*model.channels, *model.constraints) if len(steps) > 1 else ()
    if steps and (steps[0] not in keys or (steps[0] in LATER_KEYS and steps[0] in owned)):
        if steps[0] in model.channels or steps[0] in model.constraints:
            return ["channels" if steps[0] in model.channels else "constraints", *steps]
        known = [*keys, *model.channels, *model.constraints]
        raise InputError(f"the model has no {steps[0]!r}. {hint(steps[0], [*known, *SYMBOLS])}")
    return steps or [""]


def _set(model: Model, document: dict[str, Any], steps: list[str], value: object) -> None:
    of_demand = {"base_demand", *DEMAND_COLUMNS} & set(map(keyword, steps[3 if steps[0] == "items" else 2 :][:1]))
    if document.get("scenarios") is not None and steps[0] in ("items", "channels") and of_demand:
        raise InputError("the model's demand is its scenarios. Give others by with_demand, or scale them by a season.")
    if steps[0] == "items":
        if len(steps) < 4:
            raise InputError("a path into the item table reads items.ITEM.CHANNEL.KEY.")
        model.index(steps[1], steps[2])
        if "items" in document:
            return _set_cells(document["items"], steps[1], steps[2], steps[3:], value)
        steps = ["channels", *steps[2:]]
    of_channel = ("season", *document.get("plain_columns", ()))
    if "items" in document and steps[0] == "channels" and len(steps) > 2 and steps[2] not in of_channel:
        model.index(None, steps[1])
        return _set_cells(document["items"], None, steps[1], steps[2:], value)
    inner: Any = document
    for depth, step in enumerate(steps, 1):
        key: str | int = step
        if isinstance(inner, list) and step.isdigit() and 1 <= int(step) <= len(inner):
            key = int(step) - 1
        elif not isinstance(inner, dict):
            entries = f"; its entries are numbered 1 to {len(inner)}" if isinstance(inner, list) else ""
            raise InputError(f"{'.'.join(steps[: depth - 1])} has no {step!r}{entries}.")
        elif step not in inner and depth < len(steps):
            raise InputError(f"the model has no {'.'.join(steps[:depth])}. {hint(step, inner)}")
        if depth == len(steps):
            inner[key] = value
        inner = inner[key]
    return None


def _set_cells(table: dict[str, Any], item: str | None, channel: str, steps: list[str], value: object) -> None:
    name = keyword(f"effect_{steps[-1]}" if steps[0] == "stock_effect" else steps[-1])
    known = [*table, *NUMBER_KEYS, *DEMAND_COLUMNS, *SCHEDULE_COLUMNS]
    if name not in known:
        raise InputError(f"the item table has no column {name!r}. {hint(name, known)}")
    rows = (table["channel"] == channel) & (item is None or table["item"] == item)
    if not rows.any():
        raise InputError("the item table has no such row.")
    if name not in ("unmet", "distribution") and isinstance(value, float) and np.isnan(value):
        number(name, value)
    old = table.get(name, [None] * rows.size)
    if steps[0] == "base_demand" and all(cell is None for cell, row in zip(old, rows, strict=True) if row):
        raise InputError(f"the demand of those rows has no {name}.")
    table[name] = [value if row else cell for cell, row in zip(old, rows, strict=True)]
