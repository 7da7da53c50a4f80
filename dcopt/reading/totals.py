"""Rows of totals, which exports and spreadsheets add to a table. A product may be called "Total" too."""

from __future__ import annotations

import re

import numpy as np

from dcopt.common.cells import as_text
from dcopt.common.headers import TOTAL
from dcopt.common.tables import Source
from dcopt.common.values import LARGEST, Array
from dcopt.reading import numerals
from dcopt.reading.dates import looks_like_date

_TOTAL_LINE = re.compile(f"\n(?:{TOTAL.pattern})\n", TOTAL.flags)  # one search is quicker than one for each name
_MOST_LAST = 3  # rows of totals under a table: a subtotal, a total and an average
_ROUNDING = 1e-4  # by how much a total may differ from the sum of figures that were rounded, as a share


def without_last_totals(table: Source, notes: list[str]) -> Source:
    """The table without the rows of totals at its end. `notes` gets a warning for them."""
    end = len(table)
    labels: dict[int, str] = {}
    while end > 1 and len(labels) < _MOST_LAST and (name := _label_of(table, end - 1)):
        end -= 1
        labels[end] = name
    # A product called "Total" may stand above the totals.
    while labels and not all(_is_total(table, row, name, end) for row, name in labels.items()):
        del labels[end]
        end += 1
    if not labels:
        return table
    rows = np.arange(len(table)) >= end
    notes.append(table.remark(rows, labels[end], "this row is a total, and is left out"))
    return table.take(np.arange(end))


def _cell(table: Source, name: str, row: int) -> str:
    return as_text(table.by_name[name].at(row))


def _label_of(table: Source, row: int) -> str | None:
    """If a row has no words but a label such as "Total", that column. Without a label, its empty first column."""
    cells = {name: _cell(table, name, row) for name in table.names}
    words = [name for name, cell in cells.items() if cell not in ("", "-") and not numerals.parse(cell).values]
    if words:
        return words[0] if all(TOTAL.fullmatch(cells[name]) for name in words) else None
    first = table.names[0]
    above = _cell(table, first, row - 1)
    is_key = first in ("item", "date") or bool(above and not numerals.parse(above).values)
    return first if is_key and not cells[first] else None


def _is_total(table: Source, row: int, name: str, end: int) -> bool:
    """Whether a row sums up those before `end`."""
    label = _cell(table, name, row)
    if label and looks_like_date(table.by_name[name].at(end - 1)):  # in a column of dates it can be nothing else
        return True
    if not label and table.empty(name)[:end].any():
        return False
    return _borne_out(table, np.array([row]), np.arange(len(table)) < end, [label])


def totals_among_items(table: Source) -> Array:
    """The rows anywhere in an item table with a name such as "Total", if the figures bear that out."""
    labels, codes = table.spellings("item")
    if not _TOTAL_LINE.search("\n".join(["", *labels, ""])):
        return np.zeros(len(table), bool)
    named = np.fromiter(map(bool, map(TOTAL.fullmatch, labels)), bool)[codes]
    if named.any() and "unmet" in table.names:  # only an item has one, as every row of a saved table does
        named &= table.empty("unmet")
    rows = np.flatnonzero(named)
    return np.asarray(named & bool(rows.size and _borne_out(table, rows, ~named, [labels[at] for at in codes[rows]])))


def _borne_out(table: Source, rows: Array, others: Array, labels: list[str]) -> bool:
    """Whether any of these rows has the sum of the others in some column."""
    # An ordinary item can have the mean of the others, so that counts only under a name that says so.
    average = np.array([label.casefold().startswith("average") for label in labels])
    for name in table.names:
        values = table.numbers(name, strict=False)
        rest = values[others & (np.abs(values) <= LARGEST)]
        if np.count_nonzero(rest) > 1:
            expected = rest.sum() / np.where(average, rest.size, 1)
            if np.isclose(values[rows], expected, rtol=_ROUNDING, atol=0).any():
                return True
    return False
