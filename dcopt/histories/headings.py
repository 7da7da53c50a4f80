"""Which column of a shop's table is which."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from dcopt.common.cells import Cells, is_empty, respelt
from dcopt.common.headers import look_alikes, synonyms
from dcopt.common.tables import Source
from dcopt.errors import InputError, keyword, listing
from dcopt.histories.form import KEYS, Form
from dcopt.model.model import Model
from dcopt.reading.dates import looks_like_date
from dcopt.reading.options import Reading
from dcopt.reading.tables import open_table
from dcopt.reading.workbooks import Row


def open_history(given: Any, title: str, reading: Reading) -> Source:
    """A table whose header is the row with the most of a history's columns, or with dates."""

    def score(row: Row) -> int:
        cells = [cell for cell in set(row[:200]) if not is_empty(cell)]
        words = [cell for cell in cells if len(text := str(cell)) > 6 or not text.replace(".", "").isdigit()]
        names, dates = reading.names_in(words), sum(map(looks_like_date, words))
        return sum(bool(synonyms(key, names)) for key in KEYS) + 2 * (dates >= 3 and 2 * dates > len(cells))

    table = open_table(given, title, reading, score)
    if not len(table):
        raise InputError(f"{table.title} has no rows.")
    return table


def further(table: Source, form: Form) -> list[str]:
    """The columns that have no use yet."""
    made = [f"+{table.header(key)}+" for key in (*KEYS, "on_hand") if "+" in table.header(key)]
    names = [name for name in table.names if name not in form.spoken_for]
    return [name for name in names if not any(f"+{table.header(name)}+" in header for header in made)]


def recognised(table: Source, key: str, form: Form, found: list[str] | None = None) -> Source:
    """The table with its column for `key`, if it lacks that and exactly one header is another word for it."""
    found = synonyms(key, further(table, form)) if found is None else found
    if key in table.names or not found:
        return table
    headers = [table.header(name) for name in found]
    if len(found) > 1:
        raise InputError(
            f"{table.title} has no column {key!r}, and it could be {' or '.join(map(repr, headers[:5]))}. "
            f"Say which, as in {columns_flag(key, *headers[:1])}."
        )
    return table.with_columns({found[0]: None, key: table.by_name[found[0]]})


def taken(table: Source, keys: Iterable[str], reading: Reading) -> list[str]:
    """A note of the columns that were recognised."""
    headers = {key: table.header(key) for key in keys if key in table.names}
    own = {
        key: header
        for key, header in headers.items()
        if keyword(header) not in (key, keyword(reading.given.get(key, "")))
    }
    words = ", ".join(f"{header!r} as {key}" for key, header in own.items())
    return [f"{table.title} is read with {words}. To name other columns, give --columns."] if own else []


def with_keys(table: Source, model: Model, form: Form) -> Source:
    """The table with the columns for item and channel that it has under any name, if the model needs them."""
    alike = synonyms("item", further(table, form))
    if len(model.items) > 1 or any(len(table.spellings(name)[0]) > 1 for name in alike):
        table = recognised(table, "item", form)
    if "channel" not in table.names and (len(model.channels) > 1 or form.channels):
        values = {keyword(str(value)) for value in (*model.channels, *(form.channels or ()))}
        holding = [name for name in further(table, form) if values & set(map(keyword, table.spellings(name)[0][:50]))]
        table = recognised(table, "channel", form, holding or None)
        require(table, "channel")
    if len(model.items) > 1:
        require(table, "item")
    if "item" in table.names:
        labels, codes = table.spellings("item")
        if (known := respelt(labels, model.items)) != labels:
            table = table.with_columns({"item": Cells(table.header("item"), known, codes)})
    return table


def require(table: Source, key: str) -> None:
    if key not in table.names:
        free = [name for name in table.names if name not in KEYS]
        alike = [table.header(name) for name in look_alikes(key, free)]
        remedy = f"Did you mean {columns_flag(key, alike[0])}?" if alike else f"Name it with --columns {key}=HEADER."
        if key == "sales" and "item" not in table.names and not alike:
            remedy += " If each item has a column, name them with --columns item=HEADER+HEADER."
        raise InputError(
            f"{table.title} has no column {key!r}. {remedy} It has {listing(map(table.header, table.names))}"
        )


def unused(table: Source, model: Model, form: Form) -> list[str]:
    """A warning for each column that seems to say something of sales or stock, and is not read."""
    free, warnings = further(table, form), []
    if "channel" not in table.names:
        warnings.append(f"{table.title} has no channel column, so every row belongs to {model.channels[0]!r}.")
    for key in ("sales", "stock", "in_stock", "channel"):
        for name in look_alikes(key, free) if key not in table.names or key == "sales" else ():
            if key != "channel" or len(set(table.spellings(name)[0]) - {""}) > 1:
                free.remove(name)
                flag = columns_flag(key, table.header(name))
                warnings.append(f"The column {table.header(name)!r} is not used. If it means {key}, give {flag}.")
    return warnings + [
        f"The column {table.header(name)!r} is not used. {remedy}"
        for key, remedy in (
            ("returns", "Only negative sales count as returns."),
            ("on_order", "Stock on order belongs in the price list, or in the file of --stock."),
            ("lead_time", "Lead times belong in the price list."),
        )
        for name in synonyms(key, free)
        if not table.empty(name).all()
    ]


def columns_flag(key: str, *headers: str) -> str:
    """The flag as it is to be typed."""
    pair = f"{key}={'+'.join(headers)}"
    return f'--columns "{pair}"' if " " in pair else f"--columns {pair}"
