"""The rows of a history, or of a file beside it, read and checked."""

from __future__ import annotations

import re
from dataclasses import dataclass

import numpy as np

from dcopt.common.cells import Coded
from dcopt.common.faults import BadRows
from dcopt.common.headers import look_alikes, synonyms
from dcopt.common.tables import Source
from dcopt.common.values import LARGEST, Array
from dcopt.errors import InputError
from dcopt.histories import keys, wide
from dcopt.histories.form import KEYS, Form
from dcopt.histories.headings import further, recognised, require, taken, unused, with_keys
from dcopt.model.model import Model
from dcopt.reading.dates import hours_of
from dcopt.reading.options import Reading

_YES = ("true", "t", "yes", "y", "1", "1.0", "1,0", "in stock", "wahr", "vrai", "ja", "oui")
_NO = ("false", "f", "no", "n", "0", "0.0", "0,0", "out of stock", "falsch", "faux", "nein", "non")
_OPPOSITE = re.compile("out|^oos")  # headers whose true means that there was no stock
_STATUS = re.compile(r"(order|line|lineitem|item|financial|payment|fulfil+ment|transaction|shipment)?_?(status|state)")
_UNDONE = re.compile(r"(wc-)?(cancell?ed|void(ed)?|returned|refunded|failed|declined)", re.IGNORECASE)


@dataclass(frozen=True)
class Entries:
    """One entry for each row of `table` whose date, item and channel are sound."""

    table: Source
    days: Array
    items: Coded | None
    channels: Array  # places among the model's
    values: dict[str, Array]  # those of sales, stock and in_stock (as 1 or 0) that the table has; NaN where empty
    skipped: Array  # rows with a bad value
    lines: bool  # whether rows are order lines, to be summed
    left_out: int  # the rows that have no entry


def read_entries(table: Source, value: str, model: Model, reading: Reading, form: Form, notes: list[str]) -> Entries:
    """`value` is the column that the table must have, and `notes` gets what is assumed."""
    given, table = table, _long(table, value, model, reading, form, notes)
    reading.used |= set(given.names) - set(further(table, form))
    summable, hours = value == "sales" and not isinstance(table, wide.Melted), hours_of(table, "date")
    lines = summable and _are_lines(table)
    maybe_lines = summable and (lines or bool(form.every) or len(hours) > 1)
    bad = BadRows(keys.continued(table, timed=any(hours)) if maybe_lines else table)
    table = bad.table

    days = keys.row_days(bad, reading.dates)
    channels, series = keys.row_channels(bad, model, form, notes)
    if "item" in table.names:
        with bad.collecting():
            table.coded_labels("item")
        series = series + table.spellings("item")[1] * (series.max(initial=0) + 1)
    if not lines and (twice := keys.same_day(series, days, ~bad.mask)).any() and not (lines := maybe_lines):
        remedy = ", or sum the rows with --every day, week or month." if summable else "."
        keys.refuse_repeats(bad, twice, series, days, form, f"Give one row per period{remedy}")
    placed = ~bad.mask
    values = _values(bad, days)
    stray = np.zeros(len(table), bool)
    if value == "sales":
        values["sales"] = np.where(_undone(table, values["sales"], form, notes, lines=lines), 0, values["sales"])
        stray = keys.doubtful_days(table, days, placed & ~np.isnan(values["sales"]), form, notes)
    notes += bad.settle(reading.skip_bad_rows)
    if np.isnan(values[value][~bad.mask]).all():
        raise InputError(f"{table.title}: the column {value!r} has no numbers.")

    values = {name: np.where(bad.mask, np.nan, each) for name, each in values.items()}
    skipped = bad.mask
    if (rows := np.flatnonzero((~bad.mask if lines else placed) & ~stray)).size < len(table):
        table, values = table.take(rows), {name: each[rows] for name, each in values.items()}
        days, channels, skipped = days[rows], channels[rows], skipped[rows]
    items = table.spellings("item") if "item" in table.names else None
    return Entries(table, days, items, channels, values, skipped, lines, bad.count - int(skipped.sum()))


def _long(table: Source, value: str, model: Model, reading: Reading, form: Form, notes: list[str]) -> Source:
    """The table with a row for each date, item and channel, and its columns under dcopt's names."""
    table = recognised(wide.by_date(table, value, reading, form, notes), "date", form)
    require(table, "date")
    table = recognised(table, value, form)
    if value not in table.names and not synonyms("item", further(table, form)):
        table = wide.by_name(table, value, model, reading, form, notes)
    if value == "sales" and value not in table.names and _lists_units(table, form):
        notes.append(f"{table.title} has no quantities, so each line counts as one unit. See --columns sales=HEADER.")
        table = table.with_constant("sales", 1)
    require(table, value)
    table = keys.without_totals(with_keys(table, model, form, notes), model, notes)
    notes += taken(table, KEYS, reading) + (unused(table, model, form) if value == "sales" else [])
    if value == "stock" and synonyms("on_order", table.names):
        notes.append(f"{table.title} has dates, so its stock on order is not read. Give that in a table with none.")
    return table


def _lists_units(table: Source, form: Form) -> bool:
    """Whether the rows are a till's lines, and no column could hold their quantities."""
    free = further(table, form)
    items = synonyms("item", table.names)
    if not items or look_alikes("sales", free) or not _are_lines(table):
        return False
    # Most lines are for a few units. Numbers of receipts and products are larger, and prices are seldom whole.
    numbers = (table.numbers(name, strict=False) for name in free if name not in items)
    return not any(np.mean(np.isin(each, np.arange(1, 13))) > 0.5 and np.any(each == 1) for each in numbers)


def _are_lines(table: Source) -> bool:
    """A day's total may have a time too, but about the same in every row."""
    hours = hours_of(table, "date") | (hours_of(table, "time") if "time" in table.names else set())
    return bool(synonyms("order", table.names)) or "transaction" in table.names or len(hours) > 2


def _undone(table: Source, sales: Array, form: Form, notes: list[str], *, lines: bool) -> Array:
    """The order lines whose status says that nothing stayed sold. In a row for a whole period, that is unclear."""
    undone = np.zeros(len(table), bool)
    for name in filter(_STATUS.fullmatch, further(table, form)):
        words, codes = (keys.continued(table, False, [name]) if lines else table).spellings(name)
        rows = np.array([bool(_UNDONE.fullmatch(word)) for word in words])[codes] & (sales > 0)
        if rows.any():
            fate = "so it counts as no sale" if lines else "but its sales count. Remove it if they should not"
            notes.append(table.remark(rows, name, f"the row is {words[codes[np.argmax(rows)]]!r}, {fate}"))
        undone |= rows & lines
    return undone


def _values(bad: BadRows, days: Array) -> dict[str, Array]:
    past = ~bad.mask
    values = {name: quantities(bad, name) for name in ("sales", "stock") if name in bad.table.names}
    if "sales" in values and (sold := past & ~np.isnan(values["sales"])).any():
        # Rows after the last sale may leave sales empty, to give the controls of a period to plan for.
        past &= days <= days[sold].max()
        bad.mark(past & np.isnan(values["sales"]) & ~bad.mask, "sales", "the cell is empty. Write 0 if nothing sold.")
    if "in_stock" in bad.table.names:
        values["in_stock"] = _flags(bad, past & np.isnan(values.get("stock", np.nan)))
    return values


def quantities(bad: BadRows, name: str) -> Array:
    """A column of finite numbers, NaN where a cell is empty or bad."""
    values = None
    with bad.collecting():
        values = bad.table.numbers(name)
    values = bad.table.numbers(name, strict=False) if values is None else values
    bad.mark(np.abs(values) > LARGEST, name, f"{name} must be a finite number.")
    return values


def _flags(bad: BadRows, needed: Array) -> Array:
    words, codes = bad.table.spellings("in_stock")
    words = [word.casefold() for word in words]
    flags = np.array([1 if word in _YES else 0 if word in _NO else np.nan for word in words], float)[codes]
    if (odd := np.isnan(flags) & (needed | ~bad.table.empty("in_stock"))).any():
        bad.mark(odd, "in_stock", f"{words[codes[np.argmax(odd)]]!r} is neither true nor false.")
    return 1 - flags if _OPPOSITE.search(bad.table.header("in_stock").casefold()) else flags
