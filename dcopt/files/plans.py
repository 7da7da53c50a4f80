"""Levels from a plan file: the CSV, xlsx or JSON that `--output` writes, an order list, or a planner's own."""

from __future__ import annotations

import json
from pathlib import Path

from dcopt.common.display import table_of
from dcopt.common.tables import Frame, Source
from dcopt.errors import InputError, keyword, located
from dcopt.reading.limits import check_cells, check_structure
from dcopt.reading.options import Reading
from dcopt.reading.tables import read_table, whole

_COLUMNS = ("item", "channel", "level", "order", "override")


def read_plan(path: Path, reading: Reading) -> Source:
    """The table of a plan, or an order list: `channel`, `level` or `order`, and `item` for a catalogue."""
    if path.suffix.lower() != ".json":
        table = whole(read_table(path, reading, [], _COLUMNS))
        reading.used |= set(_COLUMNS) & set(table.names)
        return table
    text = reading.text(path, reading.content(path))
    with located(path):
        check_structure(text)
    try:
        content = json.loads(text)
    except json.JSONDecodeError as error:
        raise InputError(f"{path}: this is not valid JSON: {error}.") from None
    rows = {keyword(key): value for key, value in content.items()}.get("rows") if isinstance(content, dict) else content
    if not isinstance(rows, list) or not all(isinstance(row, dict) for row in rows):
        raise InputError(f"{path}: expected a plan's JSON, whose `rows` each have a channel and a level.")
    check_cells(path, len(rows) * len({key for row in rows for key in row}), len(text))
    return Frame(table_of([{keyword(key): value for key, value in row.items()} for row in rows]), str(path))
