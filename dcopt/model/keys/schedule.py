"""The keys whose cells hold more than a number, both ways: `lead_time`, `on_order`, `season` and `fit_doubts`.

Item tables had columns of these names before they meant anything, so other text in them is no error.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from datetime import timedelta
from numbers import Real
from typing import Any

import numpy as np

from dcopt.common.cells import factorize, is_empty
from dcopt.common.values import Array, number, numbers, refuse_symbol
from dcopt.errors import InputError, choose
from dcopt.model.catalogue import POWER_KEYS, Catalogue, Column
from dcopt.model.elastic.keys import by_channel
from dcopt.model.keys.layout import Layout
from dcopt.model.sharing.keys import LINK_KEYS
from dcopt.model.supply.keys import Supply, of_suppliers
from dcopt.model.supply.suppliers import ROW_TERMS
from dcopt.model.timing import days_in, in_words, is_spelt_out

SCHEDULE_COLUMNS = ("lead_time", "on_order", "season", "fit_doubts")
_BETWEEN_DOUBTS = " | "
_EXPECTED = {
    "lead_time": 'a number of periods nor, in a model with a period, a length such as "10 days"',
    "on_order": "a number nor numbers with spaces between them",
    "season": "empty nor a list of multipliers with spaces between them",
}

# What a cell or a key says: a number, a length of time in words, a list, or nothing that is understood.
Entry = float | str | tuple[float, ...] | None


@dataclass
class Schedule:
    """The model's fields that these keys give."""

    fields: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    columns: list[str] = field(default_factory=list)  # those that stay on the model as further columns too


def kept_plain(layout: Layout, given: object) -> tuple[str, ...]:
    """The table's columns that the key `plain_columns` lists, which are then no more than further columns."""
    if not isinstance(given, list | tuple):
        raise InputError(f'plain_columns must be a list such as ["lead_time"], not {given!r}.')
    keys = (*SCHEDULE_COLUMNS, *ROW_TERMS, *LINK_KEYS, *POWER_KEYS)
    names = {choose("an entry of plain_columns", name, keys) for name in given}
    return tuple(name for name in layout.table.names if name in names)


def still_plain(model: Catalogue) -> list[str]:
    """The plain columns whose names the item table does not need for the model's own values."""
    return [name for name in model.plain_columns if name in model.columns and _by_channel(model, name) is not None]


def _by_channel(model: Catalogue, key: str) -> dict[str, Entry] | None:
    """The channels' keys that give all of the model's own values, if any do."""
    if key in POWER_KEYS:
        return None if by_channel(model, key) is None else {}
    if key in (*ROW_TERMS, *LINK_KEYS) or not _stated(model, key):
        return {}
    if key not in ("lead_time", "on_order"):
        return None
    rows = zip(np.nonzero(model.present)[1].tolist(), _of_rows(model, key), of_suppliers(model, key), strict=True)
    pairs = {(at, entry) for at, entry, inherited in rows if entry != inherited}
    return {model.channels[at]: entry for at, entry in pairs} if len(dict(pairs)) == len(pairs) else None


def _stated(model: Catalogue, key: str) -> bool:
    values = {"lead_time": model.lead_time != 0, "season": model.row_season.size, "fit_doubts": len(model.doubts)}
    if key == "lead_time" and any(each.lead_time for each in model.suppliers.values()):
        return True
    return bool(np.any(values[key]) if key in values else model.on_order_total.any() or model.on_order.any())


def read_schedule(
    layout: Layout, labels: Collection[str], supply: Supply, *, has_period: bool, period_needed: bool
) -> Schedule:
    """`labels` are the columns that constraints name. A price list needs no period, since a fit gives it one."""
    schedule = Schedule()

    # With no period, "2 weeks" in a column that a constraint chooses by is a label, as it always was.
    # So is "2w" in any column, with a warning.
    def is_label(cell: str) -> bool:
        return period_needed and not has_period and ("lead_time" in labels or not is_spelt_out(cell))

    found = {}
    for key in _EXPECTED:
        entries, codes, other = _entries(layout, key, is_label)
        if key == "lead_time":  # a supplier's comes before the channel's
            inherited: list[Any] = supply.stated(key)
            filled = (codes < len(layout.channels)) & np.array([each is not None for each in inherited])[supply.of_row]
            entries, codes = entries + inherited, np.where(filled, len(entries) + supply.of_row, codes)
        found[key] = entries, codes
        if other.any():
            row = int(np.argmax(other))
            more = f", and {other.sum() - 1:,} more in that column too" if other.sum() > 1 else ""
            schedule.warnings.append(
                f"{layout.table.place(row, key)}: {layout.table.text(key)[row]!r} is neither {_EXPECTED[key]}. "
                f"The plan takes the cell as empty{more}."
            )
        if key in layout.table.names and (key != "season" or key in labels or other.any()):
            schedule.columns.append(key)

    def each(key: str, value: Callable[[Any], float]) -> Array:
        entries, codes = found[key]
        return np.array([value(entry) for entry in entries], float)[codes]

    days = each("lead_time", lambda entry: days_in(entry) or 0.0 if isinstance(entry, str) else np.nan)
    if period_needed and not has_period and (days > 0).any():
        raise InputError(
            f"{layout.place(int(np.argmax(days > 0)), 'lead_time')}: a lead time in days or weeks needs the length of "
            'a period. Add, say, period = "week" above the first [table], or give the lead time in periods.'
        )
    schedule.fields = {
        "lead_time": layout.spread(each("lead_time", _single)),
        "lead_days": layout.spread(days, np.nan),
        "on_order": _lists(layout, *found["on_order"], 0.0),
        "on_order_total": layout.spread(each("on_order", _single)),
        "row_season": _lists(layout, *found["season"], np.nan),
        "doubts": _doubts(layout),
    }
    return schedule


def _single(entry: Entry) -> float:
    return entry if isinstance(entry, float) else 0.0


def _entries(layout: Layout, key: str, is_label: Callable[[str], bool]) -> tuple[list[Entry], Array, Array]:
    """The distinct entries, the one that each row has, and the rows whose cells hold other text."""
    entries = [None if key == "season" else _default(key, name, keys) for name, keys in layout.defaults.items()]
    if key not in layout.table.names:
        return entries, layout.channel_of, np.zeros(len(layout.table), bool)
    # The table reads single numbers itself, since it knows its decimal mark.
    listed = [cell if type(cell) in (str, int) else _hashable(cell) for cell in layout.table.cells(key)]
    lists = any(isinstance(cell, tuple) for cell in listed)
    values = np.full(len(listed), np.nan) if lists else layout.table.numbers(key, strict=False)
    cells, codes = factorize(
        cell if value != value or _spaced(cell) else value for cell, value in zip(listed, values.tolist(), strict=True)
    )
    own = [_read(key, cell) for cell in cells]
    own = [None if isinstance(entry, str) and is_label(cell) else entry for entry, cell in zip(own, cells, strict=True)]
    unread = np.array([entry is None for entry in own])[codes]
    other = unread & np.array([not is_empty(cell) and cell != () for cell in cells])[codes]
    return entries + own, np.where(unread, layout.channel_of, codes + len(entries)), other


def _spaced(cell: object) -> bool:
    """Whether a cell is a list such as "5 100", which a table may take for 5,100. "5 000" is no list."""
    return isinstance(cell, str) and " " in cell.strip() and not re.search(r" 0\d\d", cell)


def _hashable(cell: Any) -> Any:
    if type(cell) is float:
        return cell if cell == cell else ""
    if isinstance(cell, timedelta | Mapping | set):
        return str(cell)
    refuse_symbol("a cell of the item table", cell)
    return tuple(cell) if isinstance(cell, list | np.ndarray) else "" if is_empty(cell) else cell


def _default(key: str, channel: str, keys: Mapping[str, Any]) -> Entry:
    place, given = f"channels.{channel}.{key}", keys.get(key, 0)
    if key == "on_order" and isinstance(given, list | tuple | np.ndarray):
        return tuple(numbers(place, given, low=0).tolist()) if len(given) else 0.0
    if not isinstance(given, str):
        return number(place, given, low=0)
    if (entry := _read(key, given)) is None:
        raise InputError(f"{place} is {given!r}, which is neither {_EXPECTED[key]}.")
    return entry


def _read(key: str, cell: Any) -> Entry:
    if key == "lead_time" and isinstance(cell, str) and (days := days_in(cell)) is not None:
        return in_words(days)
    cell = cell.replace(";", " ") if isinstance(cell, str) else cell
    parts = cell.split() if isinstance(cell, str) else cell if isinstance(cell, tuple) else [cell]
    try:
        values = tuple(float(part) for part in parts if isinstance(part, str | Real) and not isinstance(part, bool))
    except ValueError:
        return None
    if not values or len(values) < len(parts) or any(value != value for value in values):
        return None
    if len(values) == 1 and not isinstance(cell, tuple):
        return None if key == "season" else values[0]  # a lone number in `season` is a label, such as a year
    return None if key == "lead_time" else values


def _lists(layout: Layout, entries: list[Entry], codes: Array, padding: float) -> Array:
    used = set(np.unique(codes).tolist())
    lists = {at: entry for at, entry in enumerate(entries) if isinstance(entry, tuple) and at in used}
    table = np.full((len(entries) + 1, max(map(len, lists.values()), default=0)), padding)
    for at, entry in lists.items():
        table[at, : len(entry)] = entry
    return np.asarray(table[layout.spread(codes, -1)])


def _doubts(layout: Layout) -> dict[str, Array]:
    cells = []
    for channel, keys in layout.defaults.items():
        given = keys.get("fit_doubts", ())
        if not isinstance(given, list | tuple) or not all(isinstance(each, str) for each in given):
            raise InputError(f"channels.{channel}.fit_doubts must be a list of sentences, not {given!r}.")
        cells.append(_BETWEEN_DOUBTS.join(given))
    codes = layout.channel_of
    if "fit_doubts" in layout.table.names:
        own, own_codes = factorize(layout.table.text("fit_doubts"))
        codes = np.where(np.array([bool(cell) for cell in own])[own_codes], own_codes + len(cells), codes)
        cells += own
    holders: dict[str, list[int]] = {}
    for at, cell in enumerate(cells):
        for doubt in filter(None, cell.split(_BETWEEN_DOUBTS)):
            holders.setdefault(doubt, []).append(at)
    return {doubt: layout.spread(np.isin(codes, among)) for doubt, among in holders.items()}


def channel_keys(model: Catalogue, at: int) -> dict[str, Any]:
    """These keys for one channel of a model of one item."""
    keys = {key: _as_key(_of_rows(model, key)[at]) for key in ("lead_time", "on_order")}
    keys["fit_doubts"] = [doubt for doubt, rows in model.doubts.items() if rows[0, at]]
    return {key: value for key, value in keys.items() if value}


def table_columns(model: Catalogue, channels: dict[str, dict[str, Any]]) -> dict[str, list[Any]]:
    """These columns of the item table. `channels` gets the keys that go with them."""
    table: dict[str, list[Any]] = {}
    plain = still_plain(model)
    for key in _EXPECTED:
        column = None if key in model.plain_columns else model.columns.get(key)
        if key in plain:
            defaults = _by_channel(model, key) or {}
        elif column is not None or _stated(model, key):
            table[key], defaults = _cells(model, key, column)
        else:
            continue
        for name, entry in defaults.items():
            if entry or key in plain:
                channels[name][key] = _as_key(entry)
    if model.doubts:
        marks = np.array([rows[model.present] for rows in model.doubts.values()]).T.tolist()
        table["fit_doubts"] = [
            _BETWEEN_DOUBTS.join(doubt for doubt, held in zip(model.doubts, row, strict=True) if held) for row in marks
        ]
    if table:  # A release that knows none of these columns would ignore them in silence. It refuses a channel's key.
        for keys in channels.values():
            keys.setdefault("lead_time", 0)
    return table


def _cells(model: Catalogue, key: str, column: Column | None) -> tuple[list[str], dict[str, Entry]]:
    """One column, and what each channel gives its empty cells. A cell stays as written if it still says the truth."""
    entries = _of_rows(model, key)
    inherited = of_suppliers(model, key)
    if column is None:
        return [
            "" if entry == other else _as_cell(key, entry) for entry, other in zip(entries, inherited, strict=True)
        ], {}
    homes = [model.channels[at] for at in np.nonzero(model.present)[1].tolist()]
    said = _meanings(model, key, column)
    defaults: dict[str, Entry] = dict.fromkeys(model.channels) if key == "season" else {}
    cells = []
    for entry, cell, home, other in zip(entries, column.text[model.present].tolist(), homes, inherited, strict=True):
        meant: Any = other if said[cell] is None else said[cell]
        meant = defaults.setdefault(home, entry) if meant is None else meant
        cells.append(cell if _trimmed(key, meant) == entry else _as_cell(key, entry))
    return cells, defaults


def _meanings(model: Catalogue, key: str, column: Column) -> dict[str, Entry]:
    """What each distinct cell of a column would say when read again."""
    said = {cell: _read(key, cell) for cell in set(column.text[model.present].tolist())}
    if key != "season":  # "1,200" was a number by its file's decimal mark, and is written anew
        numeric = set(column.text[np.isfinite(column.numbers)].tolist())
        said = {cell: np.nan if entry is None and cell in numeric else entry for cell, entry in said.items()}
    if key == "lead_time" and np.isnan(model.lead_days).all():  # any lengths of time were labels
        said = {cell: None if isinstance(entry, str) else entry for cell, entry in said.items()}
    return said


def _of_rows(model: Catalogue, key: str) -> list[Entry]:
    rows = model.present
    if key == "lead_time":
        pairs = zip(model.lead_time[rows].tolist(), model.lead_days[rows].tolist(), strict=True)
        return [periods if days != days else in_words(days) for periods, days in pairs]
    if key == "season":
        return [tuple(value for value in row if value == value) or None for row in model.row_season[rows].tolist()]
    lists = np.where(model.on_order_total[:, :, None] > 0, 0, model.on_order)[rows].tolist()
    totals = model.on_order_total[rows].tolist()
    return [total or _trimmed(key, tuple(row)) for total, row in zip(totals, lists, strict=True)]


def _trimmed(key: str, entry: Entry) -> Entry:
    """A list of orders without its last zeros, which say nothing."""
    while key == "on_order" and isinstance(entry, tuple) and not (entry and entry[-1]):
        entry = entry[:-1] or 0.0
    return entry


def _as_key(entry: Entry) -> Any:
    return list(entry) if isinstance(entry, tuple) else entry


def _as_cell(key: str, entry: Entry) -> str:
    if isinstance(entry, str) or entry is None:
        return entry or ""
    values = entry if isinstance(entry, tuple) else (entry,)
    if values is entry and len(values) == 1:  # a lone number would not read as a list
        values += values if key == "season" else (0.0,)
    return " ".join(repr(value).removesuffix(".0") for value in values)
