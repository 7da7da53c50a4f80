"""Tables as an xlsx workbook that is ready to use."""

from __future__ import annotations

import io
import logging
from collections.abc import Mapping, Sequence
from typing import Any

from dcopt.common.display import Table, cells, decimals, is_share, plain
from dcopt.errors import InputError

log = logging.getLogger("dcopt")
_MOST_ROWS = 1_048_575  # under the header
_WIDEST = 60  # characters
_MEASURED_ROWS = 5000
_HEADER = {"bold": True, "bg_color": "#DDE8F3", "num_format": "@"}
_ABOVE_NUMBERS = {"align": "right", "indent": 2}  # and clear of the filter's button


def workbook(sheets: Mapping[str, Table], general: Sequence[str] = ()) -> bytes:
    """A sheet for each table, with number formats, column widths, a frozen header and a filter.

    The numbers of the columns in `general` are shown as they are.
    """
    import xlsxwriter

    if any(len(values) > _MOST_ROWS for table in sheets.values() for values in table.values()):
        raise InputError(f"an xlsx sheet holds {_MOST_ROWS:,} rows at most. Write CSV instead.")
    content = io.BytesIO()
    with xlsxwriter.Workbook(content, {"in_memory": True}) as book:  # so that only the target's disk can be full
        text = book.add_format({"num_format": "@"})  # no number once someone edits the cell
        for title, table in sheets.items():
            sheet = book.add_worksheet(title)
            for at, (name, given) in enumerate(table.items()):
                log.info("writing the sheet %s, column %d of %d", title, at + 1, len(table))
                values = plain(given)
                style = book.add_format({"num_format": "General" if name in general else _number_format(name, values)})
                words = any(isinstance(value, str) for value in values)
                sheet.set_column(at, at, _width(name, values))
                _write_text(sheet, 0, at, name, book.add_format(_HEADER if words else _HEADER | _ABOVE_NUMBERS))
                for row, value in enumerate(values, 1):
                    if isinstance(value, str):
                        _write_text(sheet, row, at, value, text)
                    elif value is not None:
                        sheet.write(row, at, value, style)
            _lay_out(sheet, len(values), len(table))
        log.info("packing the workbook")
    return content.getvalue()


def _write_text(sheet: Any, row: int, column: int, text: str, style: Any) -> None:
    """As text, even if it looks like a formula, a link or a number."""
    text = text.encode(errors="replace").decode()  # half of a surrogate pair is no character
    if text.startswith("<r>") and text.endswith("</r>"):  # XlsxWriter would take it for its own markup
        sheet.write_rich_string(row, column, text[0], text[1], text[2:], style)
    else:
        sheet.write_string(row, column, text, style)


def _lay_out(sheet: Any, rows: int, columns: int) -> None:
    """A header that stays in view and is on every printed page, with a filter."""
    sheet.freeze_panes(1, 0)
    sheet.autofilter(0, 0, rows, columns - 1)
    sheet.repeat_rows(0)
    sheet.set_landscape()
    sheet.fit_to_pages(1, 0)


def _number_format(name: str, values: Sequence[Any]) -> str:
    """As the terminal shows the column."""
    if not any(isinstance(value, float) for value in values):
        return "General"
    if is_share(name):
        return "0.0%"
    places = decimals(name, values)
    return "0.0E+00" if places is None else "#,##0" + ("." + "0" * places) * (places > 0)


def _width(name: str, values: Sequence[Any]) -> int:
    """Text may be cut off, but a number that does not fit shows as ###, so the largest is always measured."""
    largest = max((value for value in values if isinstance(value, float | int)), key=abs, default=None)
    longest = max(map(len, cells(name, [largest, *values[:_MEASURED_ROWS]])))
    return min(max(longest + 2, len(name) + 5), _WIDEST)
