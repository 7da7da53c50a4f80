"""A model with other values. Plain numbers replace its arrays; all else is set in its document, which is read again."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from dcopt.common.cells import objects
from dcopt.common.values import LARGEST, Array, number
from dcopt.errors import InputError, hint, keyword, locate
from dcopt.model.catalogue import NUMBER_KEYS, POWER_KEYS, AnyCatalogue, Catalogue
from dcopt.model.keys.assembly import from_document
from dcopt.model.keys.base_demand import DEMAND_COLUMNS
from dcopt.model.keys.document import catalogue_keys, constraint_keys
from dcopt.model.keys.paths import NEGATED, Paths, Place
from dcopt.model.keys.row_values import rows_and_values
from dcopt.model.keys.schedule import SCHEDULE_COLUMNS
from dcopt.model.limit import Constraint
from dcopt.model.sharing.keys import LINK_KEYS
from dcopt.model.supply.keys import Calendar
from dcopt.model.supply.suppliers import ROW_TERMS

# The columns that any item table may get.
_COLUMNS = dict.fromkeys((*NUMBER_KEYS, *DEMAND_COLUMNS, *SCHEDULE_COLUMNS, *ROW_TERMS, *LINK_KEYS, *POWER_KEYS))


class Change(NamedTuple):
    """One path and its value."""

    path: str
    place: Place
    positions: Any = None  # of a key of rows, in the flattened (items, channels)
    value: Any = None
    by_row: bool = False  # whether `value` is an array with one for each position


def changed(model: AnyCatalogue, constraints: Mapping[str, Constraint], values: Mapping[str, Any]) -> AnyCatalogue:
    """A copy with the value at each path replaced, in order. Only the result has to be a valid model.

    The copy is made by `replace`, so it keeps its warnings, and any field that a document does not hold.
    """
    if not hasattr(values, "items"):
        raise InputError(f'values must be a mapping such as {{"store.price": 40}}, not a {type(values).__name__}.')
    paths = Paths(model, constraints)
    changes = [_change(model, paths, path, value) for path, value in values.items()]
    if all(_is_plain_number(model, change) for change in changes):
        return replace(model, **_arrays(model, changes))

    def copy(*, warnings: object, **fields: Any) -> AnyCatalogue:
        return replace(model, **fields)

    document = _Document(model, constraints)
    for change in changes:
        try:
            document.set(change)
        except InputError as error:
            raise locate(error, f"cannot set {change.path}") from None
    return from_document(copy, document.keys, demand_needed=not _is_price_list(model))


def _is_price_list(model: Catalogue) -> bool:
    """Whether lengths of time or dates wait for the period and the date that a fit gives."""
    terms = [*model.row_terms.values(), *([model.open_orders.due] if model.open_orders else [])]
    calendar = Calendar(model.period is not None, model.today is not None)
    return bool(np.isnan(model.lead_time).any()) or any(calendar.lacks(at) for each in terms for at in each.distinct)


def _change(model: Catalogue, paths: Paths, path: str, value: Any) -> Change:
    if path in NEGATED:
        value = -number(path, value)
    try:
        place = paths.place(path)
        if not place.of_rows:
            return Change(path, place, value=value)
        return Change(path, place, *rows_and_values(model, place, value))
    except InputError as error:
        raise locate(error, f"cannot set {path}") from None


def _is_plain_number(model: Catalogue, change: Change) -> bool:
    """Whether the change is of an array that holds a key just as it is given, and its value can stand there."""
    steps, value = change.place.steps, change.value
    if not change.place.of_rows:
        fits = steps == ("discount",)
    elif len(steps) == 1:
        fits = steps[0] in NUMBER_KEYS or (steps[0] in POWER_KEYS and not _is_of_a_label(model, change))
    else:
        fits = steps[0] == "stock_effect" and len(steps) == 2 and steps[1] in model.channels
    if change.by_row:
        return fits and value.dtype.kind in "fiu"
    is_number = isinstance(value, float | int | Real) and not isinstance(value, bool)
    no_rows = isinstance(change.positions, np.ndarray) and not change.positions.size
    return fits and is_number and not no_rows and (-LARGEST <= value <= LARGEST or value == math.inf)


def _is_of_a_label(model: Catalogue, change: Change) -> bool:
    """Whether the path leads to one cell of a plain column."""
    return change.place.item is not None and change.place.steps[0] in model.plain_columns


def _arrays(model: Catalogue, changes: list[Change]) -> dict[str, Any]:
    fields: dict[str, Any] = {}
    for _, place, positions, value, _ in changes:
        key = place.steps[0]
        if not place.of_rows:
            fields[key] = value
            continue
        if key not in fields:
            fields[key] = getattr(model, key).copy()
        if key == "stock_effect":
            positions = positions * len(model.channels) + model.channels.index(place.steps[1])
        fields[key].flat[positions] = value
    if "stock_effect" in fields:  # a channel that lacks the item has no stock of it to show
        fields["stock_effect"] = np.where(model.present[:, None, :], fields["stock_effect"], 0.0)
    return fields


class _Document:
    """A model's keys, to be changed. A constraint stays the object that it is until a path leads into it."""

    def __init__(self, model: Catalogue, constraints: Mapping[str, Constraint]) -> None:
        self.keys: dict[str, Any] = catalogue_keys(model, constraints) | {"constraints": dict(constraints)}
        self._channels = model.channels
        self._row_of = np.cumsum(model.present) - 1  # the item table's row at each position

    def set(self, change: Change) -> None:
        place = change.place
        if not place.of_rows:
            return _set_key(self.keys, place.steps, change.value)
        key = keyword(place.steps[0])
        if self.keys.get("scenarios") is not None and (key == "base_demand" or key in DEMAND_COLUMNS):
            raise InputError(
                "the model's demand is its scenarios. Give others by with_demand, or scale them by a season."
            )
        plain = self.keys.get("plain_columns")  # an earlier path may have set it to anything
        channel_keys = ("season", *plain) if isinstance(plain, list | tuple) else ("season",)
        of_channel = place.item is None and place.steps[0] in channel_keys
        if "items" in self.keys and not of_channel:
            return self._set_cells(change)
        return self._set_channels(change)

    def _set_channels(self, change: Change) -> None:
        steps, at = change.place.steps, change.place.channel
        if not change.by_row:
            values = dict.fromkeys(self._channels if at is None else [self._channels[at]], change.value)
        elif "items" in self.keys:
            raise InputError(f"the column {steps[0]!r} is in plain_columns, so a channel has one value for all items.")
        else:  # of one item, so a position is a channel
            values = dict(zip((self._channels[each] for each in change.positions), change.value.tolist(), strict=True))
        for channel, value in values.items():
            _set_key(self.keys, ("channels", channel, *steps), value)

    def _set_cells(self, change: Change) -> None:
        table, steps = self.keys["items"], change.place.steps
        name = keyword(f"effect_{steps[-1]}" if steps[0] == "stock_effect" else steps[-1])
        if name not in table and name not in _COLUMNS:
            raise InputError(f"the item table has no column {name!r}. {hint(name, [*table, *_COLUMNS])}")
        rows = self._row_of[np.atleast_1d(change.positions)]
        if not rows.size and not change.by_row:
            raise InputError("the item table has no such row.")
        if name not in ("unmet", "distribution") and isinstance(change.value, float) and math.isnan(change.value):
            number(name, change.value)
        if name in POWER_KEYS and name not in table:  # a channel's key shows that the new column is no label
            for keys in self.keys["channels"].values():
                keys.setdefault(name, 0.0)
        column = self._column(name)
        if steps[0] == "base_demand" and rows.size and all(cell is None for cell in column[rows]):
            raise InputError(f"the demand of those rows has no {name}.")
        column[rows] = objects(change.value.tolist() if change.by_row else [change.value])

    def _column(self, name: str) -> Array:
        """A column of the item table, as an array that can hold any value."""
        table = self.keys["items"]
        if name not in table:
            table[name] = np.full(len(table["item"]), None)
        elif getattr(table[name], "dtype", None) != np.dtype(object):
            table[name] = objects(table[name])
        return np.asarray(table[name])


def _set_key(document: dict[str, Any], steps: tuple[str, ...], value: object) -> None:
    inner: Any = document
    for depth, step in enumerate(steps[:-1]):
        key = _key_in(inner, steps[:depth], step)
        if isinstance(inner, dict) and key not in inner:
            raise InputError(f"the model has no {'.'.join(steps[: depth + 1])}. {hint(step, inner)}")
        if isinstance(inner[key], Constraint):
            inner[key] = constraint_keys(inner[key])
        inner = inner[key]
    inner[_key_in(inner, steps[:-1], steps[-1])] = value


def _key_in(inner: object, above: tuple[str, ...], step: str) -> str | int:
    """The key or index that a step stands for. Entries of a list count from 1."""
    if isinstance(inner, dict):
        return step
    if isinstance(inner, list) and step.isdecimal() and 1 <= float(step) <= len(inner):
        return int(float(step)) - 1
    entries = f"; its entries are numbered 1 to {len(inner)}" if isinstance(inner, list) else ""
    raise InputError(f"{'.'.join(above)} has no {step!r}{entries}.")
