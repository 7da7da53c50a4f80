"""What a reader is told of the inputs: those of a counterexample, and those that no draw varied."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from dcopt.analysis.referee.inputs import DEMAND, Input, inputs_of
from dcopt.analysis.referee.keys import FILE_NAMES, SUPPLIER_KEYS
from dcopt.analysis.referee.trial import Trial
from dcopt.common.display import Block, amount, counted, records
from dcopt.common.values import Array
from dcopt.model.catalogue import labelled, unmet_words
from dcopt.model.keys.document import constraint_keys
from dcopt.model.model import Model
from dcopt.model.supply.entries import as_cell
from dcopt.model.supply.keys import supplier_keys

_MOST_ROWS = 6  # side by side
_MOST_VALUES = 8  # of one list


def never_varied(trials: Sequence[Trial]) -> tuple[str, ...]:
    """The keys that are the same in all of these trials: in every row, in a channel, or in some rows."""
    model = trials[0].model
    first = inputs_of(model)
    varied: dict[str, Array] = {_key_of(name): np.zeros(model.shape, bool) for name in first}
    for trial in trials[1:]:
        others = inputs_of(trial.model)
        for name, each in first.items():
            varied[_key_of(name)] |= _differs(each, others.get(name), model.shape)
    varied["base_demand"] = np.zeros(model.shape, bool)  # stays false where a distribution lists no parameters
    for name, each in first.items():
        if name.startswith(DEMAND):
            lacking = np.isnan(each.values).reshape(*model.shape, -1).all(axis=2)  # rows of another distribution
            varied[name] |= lacking
            varied["base_demand"] |= ~lacking
    words = [word for name, rows in varied.items() for word in _named(model, name, model.present & ~rows)]
    dates = ["open_orders.due"] * (model.open_orders is not None)
    return ("distribution", "unmet", *words, *dates, *(f"terms.{name}" for name in model.terms))


def _key_of(name: str) -> str:
    return "price_breaks" if name.startswith("price_breaks.") else FILE_NAMES.get(name, name)


def _differs(one: Input, other: Input | None, shape: tuple[int, int]) -> Array:
    """For each row. A range may give a key a form that the first draw lacks."""
    if other is None or other.values.shape != one.values.shape:
        return np.ones(shape, bool)
    differs = (one.values != other.values) & ~(np.isnan(one.values) & np.isnan(other.values))
    return np.asarray(differs.any(axis=tuple(range(2, differs.ndim))) if one.of_rows else np.full(shape, differs.any()))


def _named(model: Model, name: str, rows: Array) -> Iterator[str]:
    whole = np.all(rows == model.present, axis=0)
    if whole.all():
        yield name
    elif np.array_equal(rows, model.present & whole):
        yield from (f"{channel}.{name}" for channel, each in zip(model.channels, rows.T, strict=True) if each.any())
    elif rows.any():
        yield f"{name} in {counted(int(rows.sum()), 'row')}"


def never_binding(trials: Sequence[Trial]) -> tuple[str, ...]:
    """The constraints that are slack at the optimum of each of these trials."""
    optima = [trial.optimum for trial in trials if trial.optimum]
    binding = {label for plan in optima for label, each in plan.constraints.items() if each.binding}
    return tuple(
        name
        for name in trials[0].model.constraints
        if not any(label == name or label.startswith(f"{name}[") for label in binding)
    )


def stated_inputs(model: Model) -> dict[str, Any]:
    """The keys that are in use: those of the whole model, and `rows` with those of each item and channel."""
    # A supplier's terms of time are shown with its rows.
    suppliers = {
        name: {key: value for key, value in supplier_keys(each).items() if key in SUPPLIER_KEYS}
        for name, each in model.suppliers.items()
    }
    whole = {
        "season": np.any(model.season != 1) and dict(zip(model.channels, model.season.T.tolist(), strict=True)),
        "constraints": {name: constraint_keys(each) for name, each in model.constraints.items()},
        "suppliers": {name: keys for name, keys in suppliers.items() if keys},
    }
    return {"discount": model.discount, **{key: each for key, each in whole.items() if each}, "rows": _rows(model)}


def _rows(model: Model) -> list[dict[str, Any]]:
    rows = records(labelled(model, unmet=unmet_words(model), distribution=model.base_demand.distribution))
    for name, each in inputs_of(model).items():
        if each.of_rows:
            key = FILE_NAMES.get(name, name.removeprefix(DEMAND).removeprefix("columns."))
            for row, values, used in zip(rows, each.values[model.present], each.in_use[model.present], strict=True):
                if used.any():
                    row[key] = (values[np.isfinite(values)] if values.ndim else values).tolist()
    suppliers = list(model.suppliers)
    for row, at in zip(rows, model.supplier_of[model.present].tolist(), strict=True):
        if at >= 0:
            row["supplier"] = suppliers[at]
    if orders := model.open_orders:
        row_of = np.cumsum(model.present) - 1
        for position, quantity, due in zip(
            orders.positions, orders.quantity.tolist(), orders.due.listed(), strict=True
        ):
            rows[row_of[position]].setdefault("open_orders", []).append({"quantity": quantity, "due": as_cell(due)})
    return rows


def input_blocks(trial: Trial) -> list[Block]:
    """The inputs of a trial, with a column for each row. Of many rows, those of the item that loses most come first."""
    whole = stated_inputs(trial.model)
    rows = whole.pop("rows")
    shown = rows if len(rows) <= _MOST_ROWS else sorted(rows, key=lambda row: row["item"] != trial.item)[:_MOST_ROWS]
    keys = [key for key in dict.fromkeys(key for row in shown for key in row) if key not in ("item", "channel")]
    table = {"input": keys}
    for row in shown:
        title = row["channel"] if len(trial.model.items) == 1 else f"{row['item']}, {row['channel']}"
        table[title + " " * (title in table)] = [_words(row[key]) if key in row else "-" for key in keys]
    more = f" Not shown: {counted(len(rows) - len(shown), 'row')}." * (len(rows) > len(shown))
    return [table, f"With {'; '.join(f'{key} {_words(value)}' for key, value in whole.items())}.{more}"]


def _words(value: Any) -> str:
    if isinstance(value, dict):
        return f"({', '.join(f'{key} {_words(each)}' for key, each in value.items())})"
    if isinstance(value, list | tuple | np.ndarray):
        return " ".join(map(_words, value[:_MOST_VALUES])) + " ..." * (len(value) > _MOST_VALUES)
    return amount(value) if isinstance(value, float) else str(value)
