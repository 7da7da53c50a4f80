"""A table with a column for each date, item or channel, as one with a row for each cell."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from dcopt.common.cells import Cells, as_typed, objects
from dcopt.common.headers import TOTAL, synonyms
from dcopt.common.tables import Frame, Source
from dcopt.common.values import Array
from dcopt.errors import InputError, keyword, listing
from dcopt.histories.form import KEYS, Form
from dcopt.histories.headings import further, recognised
from dcopt.model.model import Model
from dcopt.reading.dates import looks_like_date, read_dates
from dcopt.reading.options import Reading

_NO_ITEM = re.compile(
    r"price|cost|revenue|amount|value|turnover|profit|tax|discount|promo|holiday|sales|stock|^is_|^(year|month|week|day)"
)


class Melted(Source):
    """One row for each cell of the `spread` columns that is filled in. `labels` say what each of those stands for."""

    def __init__(self, wide: Source, spread: Sequence[str], across: str, labels: Sequence[Any], value: str) -> None:
        cells = np.stack([_cells(wide, name, value) for name in spread], axis=1)
        rows, self._spread = np.nonzero((cells == cells) | wide.slipped()[:, None])
        self._headers, self._own = [wide.header(name) for name in spread], (across, value)
        self._wide, self._rows = wide, rows
        rest = wide.with_columns(dict.fromkeys(spread))
        rest = rest.with_columns({name: Cells(rest.header(name), *rest.spellings(name)) for name in rest.names})
        made = {across: Cells(across, labels, self._spread), value: Cells(value, cells[rows, self._spread])}
        rest = rest.take(rows)
        super().__init__(wide.title, rest.by_name | made, rest.row_numbers)
        self.broken = rest.broken
        self.epoch = wide.epoch

    def take(self, rows: Array) -> Self:
        taken = super().take(rows)
        taken._spread, taken._rows = self._spread[rows], self._rows[rows]
        return taken

    def numbers(self, name: str, *, strict: bool = True) -> Array:
        if name in self._own or name not in self._wide.names:
            return super().numbers(name, strict=strict)
        return self._wide.take(self._rows).numbers(name, strict=strict)  # which knows its own decimal mark

    def place(self, row: int, name: str) -> str:
        header = self._headers[self._spread[row]] if name in self._own else self.header(name)
        return f"{self.title}, row {self.row_numbers[row]}, column {header!r}"


def _cells(wide: Source, name: str, value: str) -> Array:
    if value != "in_stock":
        return wide.numbers_or_text(name)
    words, codes = wide.spellings(name)
    return np.asarray(objects([word or np.nan for word in words])[codes])


def by_date(table: Source, value: str, reading: Reading, form: Form, notes: list[str]) -> Source:
    """The long form of a table that has a column for each date. Any other table stays as it is."""
    spread = [name for name in table.names if looks_like_date(table.header(name))]
    if not spread and not synonyms("date", table.names):  # a spreadsheet's day numbers, if they keep a rhythm
        serials = [name for name in table.names if re.fullmatch(r"[3-5]\d{4}", name)]
        steps = np.diff(list(map(int, serials)))
        spread = serials if steps.size > 1 and 0 < steps.min() >= steps.max() - 3 else []
    if "date" in table.names or not spread:
        return table
    headers = Frame({"date": [table.header(name) for name in spread]}, table.title)
    headers.epoch = table.epoch
    try:
        days = read_dates(headers, "date", reading.dates)
    except InputError as error:
        raise InputError(re.sub(r", row \d+, column 'date':", ", in the header:", str(error), count=1)) from None
    before = list(table.names[: table.names.index(spread[0])])
    if among := [name for name in table.names[len(before) : table.names.index(spread[-1])] if name not in spread]:
        notes.append(f"{table.title}: these columns among the dates are not read: {listing(map(table.header, among))}")
    names = [name for name in before if name in further(table, form) and not synonyms("channel", [name])]
    if len(table) > 1 and not synonyms("item", table.names) and (names or "channel" not in table.names):
        table = recognised(table, "item", form, names or before)
    notes.append(f"{table.title} is read as a wide table, with a column for each date.")
    # Only the dates hold sales and stock. A column such as `stock` beside them is of one moment.
    aside = [table.header(key) for key in KEYS[3:] if key in table.names]
    notes += [f"The column {header!r} has no date, and is not used. See --stock." for header in aside]
    return Melted(table.with_columns(dict.fromkeys(KEYS[3:])), spread, "date", days.tolist(), value)


def by_name(table: Source, value: str, model: Model, reading: Reading, form: Form, notes: list[str]) -> Source:
    """The long form of a table that lacks the column `value` because each item or channel has its own."""
    free = [name for name in further(table, form) if not TOTAL.fullmatch(name)]
    by_header = {keyword(table.header(name)): name for name in table.names if name != "item"}
    channels = {keyword(str(each)) for each in (*model.channels, *(form.channels or ()))}
    across, items = "item", _items_named(table, free, model)
    if named := reading.composites(by_header).get("item"):
        spread = [by_header[header] for header in named]
        table = table.with_columns({"item": None}) if all(_numeric(table, name, value) for name in spread) else table
    elif "channel" not in table.names and (spread := [name for name in free if name in channels]):
        across = "channel"
    elif not (spread := list(items)) and len(model.items) == 1:
        # With no names to go by, the form is plain only if nothing else could be in the table.
        plain = all(_numeric(table, name, value) and not _NO_ITEM.search(name) for name in free)
        spread = free if plain and not {*KEYS[3:]} & {*table.names} else []
    rows_a_day = len(table) / len(table.spellings("date")[0]) / (len(channels) if "channel" in table.names else 1)
    if not spread or across in table.names or (across == "item" and rows_a_day > 1.5):
        return table
    labels = [items.get(name, table.header(name)) if across == "item" else table.header(name) for name in spread]
    notes.append(f"{table.title} is read as a wide table, with a column for each {across}: {listing(labels)}")
    return Melted(table, spread, across, labels, value)


def _items_named(table: Source, names: list[str], model: Model) -> dict[str, str]:
    """The item for each of these columns whose header names one. As in any header, letter case means nothing."""
    exact, loose = set(model.items), {keyword(as_typed(item)): item for item in model.items}
    headers = {name: table.header(name) for name in names}
    found = {name: each if each in exact else loose.get(keyword(as_typed(each))) for name, each in headers.items()}
    return {name: item for name, item in found.items() if item}


def _numeric(table: Source, name: str, value: str) -> bool:
    read = ~np.isnan(table.numbers(name, strict=False))
    return value == "in_stock" or bool(read.sum() > np.sum(~table.empty(name)) / 2)
