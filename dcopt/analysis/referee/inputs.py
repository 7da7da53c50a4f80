"""A model as named arrays of numbers, and the model with some of them changed."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import fields, replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from dcopt.analysis.referee.keys import ROW_KEYS, SUPPLIER_KEYS, Key, Unit
from dcopt.common.cells import factorize
from dcopt.common.values import Array
from dcopt.demand.distribution import QUANTITIES
from dcopt.errors import InputError, keyword
from dcopt.model.catalogue import Column
from dcopt.model.keys.columns import label_columns
from dcopt.model.limit import Constraint
from dcopt.model.model import Model
from dcopt.model.supply.suppliers import Entries, Supplier
from dcopt.model.supply.tariff import supplier_values

DEMAND = "base_demand."
_BREAKS = {"price_breaks.quantity": Key(Unit.STOCK, math.inf), "price_breaks.cost": Key(Unit.MONEY, math.inf, rank=-2)}
_DEMAND_UNITS = dict.fromkeys(QUANTITIES, Unit.DEMAND) | {"values": Unit.VALUES, "chances": Unit.FIXED}
_OF_CONSTRAINTS = {"limit": ("min", "max"), "tail": ("tail",), "weights": ("weights",)}


class Input(NamedTuple):
    """One key's numbers. Those of rows are shaped (items, channels), with any further axes, and are NaN for none."""

    key: Key
    values: Array
    of_rows: bool = True

    @property
    def in_use(self) -> Array:
        return np.asarray(np.isfinite(self.values) & (self.values != self.key.default))


Inputs = Mapping[str, Input]


def inputs_of(model: Model) -> dict[str, Input]:
    """Every number that a plan depends on, by about its path in a model file."""
    inputs = dict(_of_rows(model)) | dict(_of_the_whole(model))
    labels = label_columns(model.constraints)
    for name, each in inputs.items():
        if name.removeprefix("columns.") in labels:  # a constraint chooses its rows by these values
            inputs[name] = each._replace(key=replace(each.key, unit=Unit.FIXED))
    return inputs


def _of_rows(model: Model) -> Iterator[tuple[str, Input]]:
    for name, key in ROW_KEYS.items():
        yield name, Input(key, np.asarray(model.delay if name == "lead_time" else getattr(model, name), float))
    for at, channel in enumerate(model.channels):
        yield f"stock_effect.{channel}", Input(Key(Unit.EFFECT), model.stock_effect[:, :, at])
    for at, (name, key) in enumerate(_BREAKS.items()):
        yield name, Input(key, model.price_breaks[..., at])
    for name, values in model.base_demand.parameters.items():
        yield DEMAND + name, Input(Key(_DEMAND_UNITS.get(name, Unit.PLAIN), math.nan), values)
    for name in _columns_of_weights(model):
        yield f"columns.{name}", Input(Key(Unit.PLAIN), model.columns[name].numbers)


def _columns_of_weights(model: Model) -> list[str]:
    weights = [getattr(each, "weights", None) for each in model.constraints.values()]
    named = {keyword(each) for each in weights if isinstance(each, str)}
    return [name for name in model.columns if keyword(name) in named]


def _of_the_whole(model: Model) -> Iterator[tuple[str, Input]]:
    yield "discount", Input(Key(Unit.SHARE, math.nan), np.array([model.discount]), False)
    yield "season", Input(Key(Unit.PLAIN, 1), model.season, False)
    for name, key in SUPPLIER_KEYS.items() if model.suppliers else ():
        yield f"suppliers.{name}", Input(key, supplier_values(model, name), False)
    if model.open_orders is not None:
        yield "open_orders.quantity", Input(Key(Unit.COUNT), model.open_orders.quantity, False)
    for name, constraint in model.constraints.items():
        keys = {
            "limit": Key(Unit.SHARE if constraint.span == (0, 1) else Unit.PLAIN, math.nan),
            "tail": Key(Unit.SHARE),
            "weights": Key(Unit.PLAIN, 1),
        }
        for part, names in _OF_CONSTRAINTS.items():
            if numbers := [number for each in names for number in _listed(getattr(constraint, each, None))]:
                yield f"constraints.{name}.{part}", Input(keys[part], np.array(numbers, float), False)


def _listed(value: object) -> list[Any]:
    """The numbers in a constraint's field: one, those of a table, or none."""
    if isinstance(value, Mapping):
        return list(value.values())
    return [value] if isinstance(value, Real) else []


def with_inputs(model: Model, changes: Mapping[str, Array]) -> Model:
    """The model with these of its inputs changed. What stays the same stays as it was written, such as a date."""
    given = inputs_of(model)
    changes = {name: new for name, new in changes.items() if not np.array_equal(new, given[name].values, True)}
    values = {name: each.values for name, each in given.items()} | changes
    own = {each.name for each in fields(model)}
    new: dict[str, Any] = {name: each for name, each in changes.items() if name in own}
    terms = {name: _entries(name, each) for name, each in changes.items() if name in ROW_KEYS.keys() - own}
    if changes.keys() & _BREAKS:
        terms["price_breaks"] = _breaks(*(values[name] for name in _BREAKS))
    if "lead_time" in changes:
        new["lead_days"] = np.empty(0)
    if any(name.startswith(DEMAND) for name in changes):
        if not model.base_demand.admits(parameters := demand_parameters(values)).all():
            raise InputError("these are no parameters of its demand.")
        new["base_demand"] = model.base_demand.with_parameters(parameters)
    if model.open_orders is not None:
        new["open_orders"] = replace(model.open_orders, quantity=values["open_orders.quantity"])
    weights = {name: changes[path] for name in model.columns if (path := f"columns.{name}") in changes}
    new |= {
        "discount": values["discount"].item(),
        "stock_effect": np.stack([values[f"stock_effect.{channel}"] for channel in model.channels], axis=2),
        "row_terms": {**model.row_terms, **terms},
        "columns": {**model.columns, **{name: _column(model.columns[name], each) for name, each in weights.items()}},
        "suppliers": {name: _supplier(model, at, values, changes) for at, name in enumerate(model.suppliers)},
        "constraints": {name: _constraint(name, each, changes) for name, each in model.constraints.items()},
    }
    return replace(model, **new)


def demand_parameters(values: Mapping[str, Array]) -> dict[str, Array]:
    return {name.removeprefix(DEMAND): each for name, each in values.items() if name.startswith(DEMAND)}


def _entries(name: str, values: Array) -> Entries:
    entries = Entries.of_numbers(values)
    return replace(
        entries, distinct=tuple(None if each == ROW_KEYS[name].default else each for each in entries.distinct)
    )


def _breaks(quantities: Array, costs: Array) -> Entries:
    if np.any(np.isfinite(quantities[..., 1:]) & (quantities[..., 1:] <= quantities[..., :-1])):
        raise InputError("the quantities of price breaks must rise.")
    rows = np.stack([quantities, costs], axis=-1).reshape(-1, quantities.shape[-1], 2).tolist()
    distinct, codes = factorize(tuple(tuple(pair) for pair in row if pair[0] < math.inf) or None for row in rows)
    return Entries(tuple(distinct), codes.reshape(quantities.shape[:2]))


def _column(given: Column, numbers: Array) -> Column:
    return Column(np.where(np.isnan(numbers), given.text, numbers.astype(str)).astype(object), numbers)


def _supplier(model: Model, at: int, values: Mapping[str, Array], changes: Mapping[str, Array]) -> Supplier:
    """A supplier's lead time and order days follow those of its rows, which are what a plan uses."""
    supplier = list(model.suppliers.values())[at]
    new: dict[str, Any] = {name: float(values[f"suppliers.{name}"][at]) for name in SUPPLIER_KEYS}
    for name in changes.keys() & {name for name, entry in vars(supplier).items() if entry is not None}:
        of_rows = np.unique(changes[name][model.present & (model.supplier_of == at)])
        new[name] = float(of_rows[0]) if of_rows.size == 1 else None
    return replace(supplier, **new)


def _constraint(name: str, constraint: Constraint, changes: Mapping[str, Array]) -> Constraint:
    new: dict[str, Any] = {}
    for part, names in _OF_CONSTRAINTS.items():
        if (path := f"constraints.{name}.{part}") in changes:
            numbers = iter(changes[path].tolist())
            for each in names:
                if (old := getattr(constraint, each)) is not None:
                    new[each] = {label: next(numbers) for label in old} if isinstance(old, Mapping) else next(numbers)
    return replace(constraint, **new) if new else constraint
