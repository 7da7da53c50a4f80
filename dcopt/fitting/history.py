"""A sales history, checked and matched to a model."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from dcopt.building.build import assemble
from dcopt.common.tables import Frame, Source, codes_in, factorize, repeated
from dcopt.common.values import LARGEST, Array
from dcopt.errors import InputError
from dcopt.files.models import read_model
from dcopt.fitting.calendar import Calendar
from dcopt.model.catalogue import NUMBER_KEYS
from dcopt.model.model import Model, take_items
from dcopt.reading.dates import read_dates
from dcopt.reading.options import PathLike, Reading
from dcopt.reading.sheet import Sheet

_REQUIRED = ("date", "channel", "sales")
_YES = ("true", "t", "yes", "y", "1", "1.0", "in stock", "wahr", "vrai", "ja", "oui")
_NO = ("false", "f", "no", "n", "0", "0.0", "out of stock", "falsch", "faux", "nein", "non")


class History:
    """One entry per row of the table. `model` is the price list, repeated for each item if it names only one."""

    def __init__(self, table: Source, days: Array, model: Model) -> None:
        if not len(table):
            raise InputError(f"{table.title} has no rows.")
        self.table, self.days, self.warnings = table, days, list[str]()
        self.sales = self._quantities("sales")
        if np.isnan(self.sales).all():
            raise InputError(f"{table.title}: the column 'sales' has no numbers.")
        # Rows after the last sale may leave sales empty, to give the controls of a period to plan for.
        self.past = days <= days[~np.isnan(self.sales)].max()
        if (blank := self.past & np.isnan(self.sales)).any():
            raise InputError(
                f"{table.place(int(np.argmax(blank)), 'sales')}: the cell is empty. Write 0, or remove the row."
            )
        self.stock = self._quantities("stock") if "stock" in table.names else np.full(len(table), np.nan)

        channel = codes_in(table, "channel", model.channels)
        self.model, item = self._match_items(model, channel)
        self.positions = item * len(model.channels) + channel  # negative for rows that the model lacks
        known = np.flatnonzero((item >= 0) & self.model.present.ravel()[np.maximum(self.positions, 0)])
        if not known.size:
            raise InputError(f"no item of {table.title} is in the model; the first is {table.text('item')[0]!r}.")
        self._count(
            ~np.isin(np.arange(len(table)), known),
            "item",
            "left out, because the model lacks the item or does not stock it there",
        )
        span = int(np.ptp(days).astype(int)) + 1
        keys = self.positions[known] * span + (days[known] - days.min()).astype(int)
        if twice := repeated(keys):
            first, again = known[list(twice)]
            raise InputError(
                f"{table.place(again, 'date')}: {self.model.label(self.positions[again])} has the date "
                f"{days[again]} in {table.place(first, 'date')} too. Give one row per period, with its total sales."
            )
        order, self.calendar = known[np.argsort(keys)], Calendar(days[self.past])
        groups = np.split(order, np.flatnonzero(np.diff(self.positions[order])) + 1)
        self._rows = {int(self.positions[rows[0]]): rows for rows in groups}
        # For each position in the model, its rows with sales, by date.
        self.series = {at: rows[self.past[rows]] for at, rows in self._rows.items() if self.past[rows].any()}
        self.sold_out = self._sold_out()

    def row_on(self, position: int, day: np.datetime64) -> int | None:
        """The row of one item and channel on this day, if there is one."""
        rows = self._rows[position][self.days[self._rows[position]] == day]
        return int(rows[0]) if rows.size else None

    def stock_on(self, rows: Array, position: int) -> Array | None:
        """One item and channel's stock on the dates of `rows`, NaN where it has none; None if it never has."""
        if (own := self.series.get(position)) is None:
            return None
        at = own[np.minimum(np.searchsorted(self.days[own], self.days[rows]), own.size - 1)]
        stock = np.where(self.days[at] == self.days[rows], self.stock[at], np.nan)
        return None if np.isnan(stock).all() else stock

    def _count(self, rows: Array, column: str, remark: str) -> None:
        if rows.any():
            others = f" (and {rows.sum() - 1:,} more)" if rows.sum() > 1 else ""
            self.warnings.append(f"{self.table.place(int(np.argmax(rows)), column)}{others}: {remark}.")

    def _quantities(self, name: str) -> Array:
        values = self.table.numbers(name)
        if (huge := np.abs(values) > LARGEST).any():
            raise InputError(f"{self.table.place(int(np.argmax(huge)), name)}: {name} must be a finite number.")
        self._count(
            values < 0,
            name,
            f"negative {name}, taken as {'net of returns' if name == 'sales' else 'none'}",
        )
        return values if name == "sales" else np.maximum(values, 0)

    def _match_items(self, model: Model, channel: Array) -> tuple[Model, Array]:
        if "item" not in self.table.names:
            if len(model.items) > 1:
                self.table.require(["item"])
            return model, np.zeros(len(self.table), np.intp)
        labels, codes = factorize(self.table.labels("item"))
        if (
            len(model.items) == 1
            and (model.items[0] not in labels or len(labels) > 1)
            and (model.items[0] == "item" or len(labels) == 1)
        ):
            if model.items[0] != "item":
                self.warnings.append(f"The prices of {model.items[0]!r} are used for the history's {labels[0]!r}.")
            present = np.zeros((len(labels), len(model.channels)), bool)
            present[codes, channel] = True
            return _repeated(model, tuple(labels), model.present & (present | (len(labels) == 1))), codes
        places = {name: at for at, name in enumerate(model.items)}
        return model, np.array([places.get(label, -1) for label in labels])[codes]

    def _sold_out(self) -> Array:
        # Whole sales against a fractional stock ran out when no whole unit was left.
        whole = np.all(self.sales[self.past] % 1 == 0)
        limit = np.floor(self.stock) if whole else self.stock * (1 - 1e-6)
        lost = ~self.model.backorder.ravel()[np.maximum(self.positions, 0)]
        restocked = lost & (self.sales > np.maximum(np.ceil(self.stock), self.stock * (1 + 1e-6)))
        self._count(restocked, "sales", "sales above stock, taken as restocked and not as sold out")
        sold_out = (self.sales >= limit) & ~restocked
        if lost.any() and np.isnan(self.stock).all() and "in_stock" not in self.table.names:
            self.warnings.append("The history has neither stock nor in_stock, so sales stand for demand.")
        if "in_stock" in self.table.names:
            words, codes = factorize(cell.casefold() for cell in self.table.text("in_stock"))
            odd = (
                ~np.isin(words, _YES + _NO)[codes] & self.past & (np.isnan(self.stock) | (np.array(words)[codes] != ""))
            )
            if odd.any():
                row = int(np.argmax(odd))
                raise InputError(
                    f"{self.table.place(row, 'in_stock')}: {words[codes[row]]!r} is neither true nor false."
                )
            sold_out |= np.isin(words, _NO)[codes]
        return np.asarray(sold_out & lost)


def _repeated(model: Model, items: tuple[str, ...], present: Array) -> Model:
    """One item's prices for each of several items."""
    limits, model = model.constraints, take_items(model, np.zeros(len(items), int))
    model = replace(model, items=items)
    numbers: dict[str, Any] = {key: np.where(present, getattr(model, key), 0.0) for key in NUMBER_KEYS}
    effects = model.stock_effect * present[:, :, None] * present[:, None, :]
    backorder = model.backorder & present
    return replace(model, present=present, backorder=backorder, stock_effect=effects, constraints=limits, **numbers)


def read_history(history: Any, model: PathLike | Model | Mapping[str, Any], reading: Reading) -> History:
    if isinstance(model, Mapping):
        model = assemble(model, demand_needed=False)
    elif not isinstance(model, Model):
        model = read_model(Path(model), reading, demand_needed=False)
    table: Source
    if isinstance(history, str | os.PathLike):
        table = Sheet(Path(history), reading, _REQUIRED)
    else:
        table = Frame(history, "the history", reading.rename)
        table.require(_REQUIRED)
    reading.check_columns_were_found()
    return History(table, read_dates(table, "date", reading.dates), model)
