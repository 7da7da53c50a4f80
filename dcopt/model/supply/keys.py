"""The keys of suppliers' terms, both ways: `suppliers`, `today`, and the terms of a channel or a row.

Item tables had columns of these names before they meant anything, so other text in them is a warning and no error.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, fields
from datetime import date
from typing import Any, NamedTuple

import numpy as np

from dcopt.common.cells import Cells, factorize, is_empty, objects
from dcopt.common.faults import beside_the_items
from dcopt.common.tables import Frame, Source
from dcopt.common.values import Array, keyed
from dcopt.errors import InputError, hint, keyword
from dcopt.model.catalogue import Catalogue
from dcopt.model.keys.layout import Layout
from dcopt.model.selection import spelling
from dcopt.model.supply.entries import as_cell, as_key, column_entries, entry_of, given_entry, past_weekday
from dcopt.model.supply.headers import with_usual_names
from dcopt.model.supply.suppliers import ROW_TERMS, SUPPLIER_COLUMNS, Entries, Entry, Supplier
from dcopt.model.timing import days_in

_SUPPLIER_KEYS = [each.name for each in fields(Supplier)]
SUPPLIER_TABLE_COLUMNS = ("supplier", *_SUPPLIER_KEYS)
_WEEK = 7  # days
_WEEKLY = f"{_WEEK} days"


class Calendar(NamedTuple):
    """What a document says of time. A price list needs neither key, since a fit gives it both."""

    has_period: bool
    has_today: bool
    period: Any = None  # as it was given

    def lacks(self, entry: Entry) -> str | None:
        """The advice, if an entry cannot be turned into periods."""
        if isinstance(entry, str | date) and not self.has_period:
            return 'needs the length of a period. Add, say, period = "week" above the first [table]'
        if isinstance(entry, date) and not self.has_today:
            return (
                "needs the date on which the present period starts, which `dcopt fit` adds to a price list. Or add, "
                "say, today = 2026-03-02 at the top"
            )
        return None


@dataclass
class Supply:
    """The model's fields that these keys give."""

    suppliers: dict[str, Supplier]
    of_row: Array  # the place of each row's supplier among them, or -1
    row_terms: dict[str, Entries] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)

    def stated(self, key: str) -> list[Entry]:
        """Each supplier's entry, and then None for a row that has no supplier."""
        return [*(getattr(each, key, None) for each in self.suppliers.values()), None]


def with_channels_suppliers(layout: Layout) -> None:
    """Fill the item table's column `supplier` from the channels' key."""
    if not any("supplier" in keys for keys in layout.defaults.values()):
        return
    names = objects([str(keys.get("supplier", "")) for keys in layout.defaults.values()])[layout.channel_of]
    if "supplier" in layout.table.names:
        names = np.where(layout.own("supplier"), objects(layout.table.text("supplier")), names)
    layout.table = layout.table.with_columns({"supplier": Cells("supplier", names)})


def read_supply(layout: Layout, given: Any, calendar: Calendar, *, buying: Array) -> Supply:
    """Suppliers concern only the rows that are `buying`."""
    warnings: list[str] = []
    suppliers = {
        name: _supplier(place, keys, calendar)
        for name, place, keys in _tables({} if given is None else given, warnings)
    }
    warnings += _likely_days(suppliers, calendar)
    of_row = np.where(buying, _suppliers_of_rows(layout, list(suppliers), warnings), -1)
    supply = Supply(suppliers, of_row, warnings=warnings)
    for key in ROW_TERMS:
        entries = _row_entries(layout, supply, key, calendar)
        if entries is not None:
            supply.row_terms[key] = entries
    return supply


def _likely_days(suppliers: Mapping[str, Supplier], calendar: Calendar) -> Iterator[str]:
    """A bare number counts periods. Where those are weeks or longer, a large one was more likely meant as days."""
    if not isinstance(calendar.period, str) or (days_in(calendar.period) or 0) < _WEEK:
        return
    for key in ("lead_time", "order_every"):
        stated = {name: getattr(each, key) for name, each in suppliers.items()}
        if large := [name for name, value in stated.items() if isinstance(value, float) and value >= _WEEK]:
            number = as_cell(stated[large[0]])
            more = f" (and {len(large) - 1:,} more)" if len(large) > 1 else ""
            yield (
                f"The {key} of the supplier {large[0]!r}{more} is a bare {number}, so it counts periods, not days. "
                f'Write its unit, as in "{number} days" or "{number} weeks".'
            )


def _tables(given: Any, warnings: list[str]) -> Iterator[tuple[str, str, Mapping[str, Any]]]:
    """Each supplier's name, words for where it stands, and its keys."""
    if isinstance(given, Mapping) and all(isinstance(each, Mapping | Supplier) for each in given.values()):
        found = [
            (str(name).strip(), f"suppliers.{name}", vars(keys) if isinstance(keys, Supplier) else keys)
            for name, keys in given.items()
        ]
    elif (
        isinstance(given, Source)
        or hasattr(given, "columns")
        or (isinstance(given, Mapping) and any(keyword(str(name)) in SUPPLIER_COLUMNS for name in given))
    ):
        found = list(_rows(given if isinstance(given, Source) else Frame(given, "the table of suppliers"), warnings))
    else:
        raise InputError("suppliers must be named tables, each written [suppliers.NAME], or a table of them.")
    seen: dict[str, str] = {}
    for name, place, keys in found:
        if not name or seen.setdefault(spelling("supplier", name), place) != place:
            raise InputError(f"{place}: the name {name!r} is empty, or is that of an earlier supplier. Keep one.")
        yield name, place, keyed(place, keys, _SUPPLIER_KEYS)


def _rows(table: Source, warnings: list[str]) -> Iterator[tuple[str, str, Mapping[str, Any]]]:
    table = with_usual_names(table, SUPPLIER_TABLE_COLUMNS)
    table.require(["supplier"])
    if not len(table):
        warnings.append(f"{table.title} lists no supplier, so the plan has no supplier's lead time, fee or minimum.")
    with beside_the_items():
        names = table.labels("supplier")
    warnings += [
        f"{table.title}: the column {table.header(name)!r} is not used. {hint(name, _SUPPLIER_KEYS)}"
        for name in table.names
        if name not in SUPPLIER_TABLE_COLUMNS
    ]
    columns = {}
    for key in (key for key in _SUPPLIER_KEYS if key in table.names):
        entries, unread, why = column_entries(table, key, weekdays=key == "next_order")
        if unread.any():
            raise InputError(f"{table.place(int(np.argmax(unread)), key)}: {why}")
        columns[key] = entries.listed()
    for row, name in enumerate(names):
        yield name, f"{table.title}, row {table.row_numbers[row]}", {key: each[row] for key, each in columns.items()}


def _supplier(place: str, keys: Mapping[str, Any], calendar: Calendar) -> Supplier:
    if day := past_weekday(keys.get("next_order")):
        keys = _weekly(place, keys, day, calendar)
    entries: dict[str, Any] = {key: _checked(f"{place}.{key}", key, value, calendar) for key, value in keys.items()}
    return Supplier(**entries)


def _weekly(place: str, keys: Mapping[str, Any], day: date, calendar: Calendar) -> dict[str, Any]:
    """The keys of a supplier whose `next_order` names the weekday of `day`, and so takes orders on it each week."""
    named = f"{place}.next_order is {keys['next_order']!r}"
    if advice := calendar.lacks(day):
        raise InputError(f"{named}, which {advice}.")
    if given_entry(f"{place}.order_every", "order_every", keys.get("order_every", _WEEKLY)) not in (_WEEKLY, 1):
        raise InputError(f'{named}, which does not say in which week. Give a date, or order_every = "weekly".')
    return {**keys, "next_order": day, "order_every": _WEEKLY}


def _checked(place: str, key: str, value: Any, calendar: Calendar) -> Entry:
    entry = given_entry(place, key, value)
    if advice := calendar.lacks(entry):
        raise InputError(f"{place} is {as_cell(entry)!r}, which {advice}.")
    return entry


def _suppliers_of_rows(layout: Layout, names: list[str], warnings: list[str]) -> Array:
    table = layout.table
    if not names:
        return np.full(len(table), -1)
    if (column := next((name for name in SUPPLIER_COLUMNS if name in table.names), None)) is None:
        raise InputError(
            "there are suppliers, but no row says whose it is. Add a column supplier to the item table, or "
            f"supplier = {names[0]!r} to a channel."
        )
    places = {spelling("supplier", name): at for at, name in enumerate(names)}
    labels, codes = table.spellings(column)
    found = np.array([places.get(spelling("supplier", label), -1) for label in labels])[codes]
    if (unknown := (found < 0) & np.array([bool(label) for label in labels])[codes]).any():
        label = labels[codes[np.argmax(unknown)]]
        remark = f"the supplier {label!r} has no terms, so it is taken to deliver every period, for nothing"
        warnings.append(f"{table.remark(unknown, column, remark)} {hint(label, names)}")
    if (idle := np.setdiff1d(np.arange(len(names)), found)).size:
        more = f" (and {idle.size - 1:,} more)" if idle.size > 1 else ""
        warnings.append(f"No row of the item table is from the supplier {names[idle[0]]!r}{more}.")
    return np.asarray(found)


def _row_entries(layout: Layout, supply: Supply, key: str, calendar: Calendar) -> Entries | None:
    """A row's own cell, or else its supplier's key, or else its channel's. None if nothing states any."""
    distinct = [
        _checked(f"channels.{name}.{key}", key, keys[key], calendar) if key in keys else None
        for name, keys in layout.defaults.items()
    ]
    sources = [Entries(tuple(supply.stated(key)), supply.of_row)]
    if key in layout.table.names:
        sources.append(_cells(layout.table, key, calendar, supply.warnings))
    elif all(entry is None for entry in (*distinct, *sources[0].distinct)):
        return None
    codes = layout.channel_of
    for source in sources:
        codes = np.where(
            source.numbers(lambda entry: entry is not None), source.codes % len(source.distinct) + len(distinct), codes
        )
        distinct += source.distinct
    used, codes = np.unique(codes, return_inverse=True)
    merged, numbers = factorize([None, *(None if distinct[at] == ROW_TERMS[key] else distinct[at] for at in used)])
    return Entries(tuple(merged), layout.spread(numbers[1:][codes])) if len(merged) > 1 else None


def _cells(table: Source, key: str, calendar: Calendar, warnings: list[str]) -> Entries:
    entries, unread, why = column_entries(table, key)
    if unread.any():
        warnings.append(table.remark(unread, key, f"{why} The plan takes the cell as empty"))
    if (lacking := entries.numbers(lambda entry: calendar.lacks(entry) is not None) > 0).any():
        advice = calendar.lacks(entries.distinct[entries.codes[np.argmax(lacking)]])
        warnings.append(table.remark(lacking, key, f"this {advice}. The plan takes the cell as empty"))
    return Entries(tuple(None if calendar.lacks(each) else each for each in entries.distinct), entries.codes)


def supplier_keys(supplier: Supplier) -> dict[str, Any]:
    """The keys of `[suppliers.NAME]`."""
    defaults = vars(Supplier())
    return {key: as_key(value) for key, value in vars(supplier).items() if value != defaults[key]}


def channel_terms(model: Catalogue, at: int) -> dict[str, Any]:
    """These keys for one channel of a model of one item."""
    entries = {key: each.distinct[each.codes[0, at]] for key, each in model.row_terms.items()}
    return {key: as_key(entry) for key, entry in entries.items() if entry is not None}


def of_suppliers(model: Catalogue, key: str) -> list[Entry]:
    """What each row's supplier says of a key."""
    return Entries(tuple(Supply(dict(model.suppliers), np.empty(0)).stated(key)), model.supplier_of).listed(
        model.present
    )


def term_columns(model: Catalogue, channels: dict[str, dict[str, Any]]) -> dict[str, list[str]]:
    """These columns of the item table. `channels` gets the keys that go with them."""
    table = {}
    calendar = Calendar(model.period is not None, model.today is not None)
    for key, default in ROW_TERMS.items():
        inherited = of_suppliers(model, key) if model.suppliers or key in model.columns else None
        if key not in model.row_terms and key not in model.columns and not any(inherited or ()):
            continue
        blank = Entries((None,), np.zeros(model.shape))
        entries = [default if each is None else each for each in model.row_terms.get(key, blank).listed(model.present)]
        inherited = inherited or [None] * len(entries)
        if key in model.plain_columns:  # then all but the suppliers' values come from the channels
            for home, entry, other in zip(np.nonzero(model.present)[1].tolist(), entries, inherited, strict=True):
                if other is None and entry != default:
                    channels[model.channels[home]][key] = as_key(entry)
            continue
        written = model.columns[key].text[model.present].tolist() if key in model.columns else [""] * len(entries)
        cases, codes = factorize(zip(written, entries, inherited, strict=True))
        table[key] = objects([_cell(key, calendar, *case) for case in cases])[codes].tolist()
    if table:  # A release that knows none of these columns would ignore them in silence. It refuses a channel's key.
        for keys in channels.values():
            keys.setdefault(next(iter(table)), as_key(ROW_TERMS[next(iter(table))]))
    return table


def _cell(key: str, calendar: Calendar, written: str, entry: Entry, inherited: Entry) -> str:
    """A cell stays as written if it still says the truth."""
    said = None if is_empty(written) else entry_of(key, written)
    said = None if said != entry and calendar.lacks(said) else said  # then it was taken as empty
    meant = next(each for each in (said, inherited, ROW_TERMS[key]) if each is not None)
    if meant == entry:
        return written
    return "" if inherited is None and entry == ROW_TERMS[key] else as_cell(entry)
