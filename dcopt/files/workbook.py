"""Tables as an xlsx workbook that is ready to use."""

from __future__ import annotations

import io
import re
from collections.abc import Mapping, Sequence
from typing import Any

from dcopt.common.display import Table, cells, decimals, is_share, plain
from dcopt.errors import InputError

_NOT_XML = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_MOST_ROWS, _WIDEST, _MEASURED_ROWS = 1_048_575, 60, 5000


def workbook(sheets: Mapping[str, Table], general: Sequence[str] = ()) -> bytes:
    """A sheet for each table, with number formats, column widths, a frozen header and a filter.

    The numbers of the columns in `general` are shown as they are.
    """
    import openpyxl
    from openpyxl.cell.cell import WriteOnlyCell
    from openpyxl.styles import Alignment, Font, PatternFill
    from openpyxl.utils import get_column_letter

    def cell(value: Any, style: str | None = None) -> Any:
        if not isinstance(value, str) and (value is None or style is None):
            return value
        made = WriteOnlyCell(sheet, _NOT_XML.sub("\ufffd", value) if isinstance(value, str) else value)
        if isinstance(value, str):
            made.data_type, style = "s", "@"  # no formula now, and no number once someone edits the cell
        made.number_format = style
        return made

    def header(name: str, values: Sequence[Any]) -> Any:
        made = cell(name)
        made.font = Font(name=made.font.name, size=made.font.size, bold=True)
        made.fill = PatternFill("solid", fgColor="DDE8F3")
        if not any(isinstance(value, str) for value in values):  # above its numbers, and clear of the filter's button
            made.alignment = Alignment(horizontal="right", indent=2)
        return made

    if any(len(values) > _MOST_ROWS for table in sheets.values() for values in table.values()):
        raise InputError(f"an xlsx sheet holds {_MOST_ROWS:,} rows at most. Write CSV instead.")
    book = openpyxl.Workbook(write_only=True)
    for title, table in sheets.items():
        columns, sheet = {name: plain(values) for name, values in table.items()}, book.create_sheet(title)
        rows = len(next(iter(columns.values())))
        sheet.freeze_panes, sheet.auto_filter.ref = "A2", f"A1:{get_column_letter(len(columns))}{rows + 1}"
        sheet.print_title_rows, sheet.page_setup.orientation = "1:1", "landscape"
        sheet.sheet_properties.pageSetUpPr.fitToPage, sheet.page_setup.fitToHeight = True, 0
        for at, (name, values) in enumerate(columns.items(), 1):
            sheet.column_dimensions[get_column_letter(at)].width = _width(name, values)
        styles = [None if name in general else _number_format(name, values) for name, values in columns.items()]
        sheet.append([header(name, values) for name, values in columns.items()])
        for row in zip(*columns.values(), strict=True):
            sheet.append([cell(value, style) for value, style in zip(row, styles, strict=True)])
    content = io.BytesIO()
    book.save(content)
    return content.getvalue()


def _number_format(name: str, values: Sequence[Any]) -> str | None:
    """As the terminal shows the column."""
    if not any(isinstance(value, float) for value in values):
        return None
    if is_share(name):
        return "0.0%"
    places = decimals(name, values)
    return "0.0E+00" if places is None else "#,##0" + ("." + "0" * places) * (places > 0)


def _width(name: str, values: Sequence[Any]) -> int:
    """Text may be cut off, but a number that does not fit shows as ###, so the largest is always measured."""
    largest = max((value for value in values if isinstance(value, float | int)), key=abs, default=None)
    longest = max(map(len, cells(name, [largest, *values[:_MEASURED_ROWS]])))
    return min(max(longest + 2, len(name) + 5), _WIDEST)
