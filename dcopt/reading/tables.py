"""The one reader of tables: item tables, histories, samples and plans, from CSV, xlsx, parquet or memory."""

from __future__ import annotations

import logging
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from dcopt.common.cells import Cells, factorize, objects
from dcopt.common.tables import Frame, Source
from dcopt.errors import InputError, keyword
from dcopt.reading import limits
from dcopt.reading.grids import read_grid
from dcopt.reading.options import Reading
from dcopt.reading.sheet import Sheet
from dcopt.reading.totals import totals_among_items, without_last_totals
from dcopt.reading.workbooks import Row, Score

log = logging.getLogger("dcopt")
_BETWEEN_PARTS = "_"  # of a key; with "-" or "/", a spreadsheet would take 1-12 for a date


def read_table(
    path: Path,
    reading: Reading,
    required: Sequence[str],
    optional: Sequence[str] = (),
    renamed: Callable[[Source], Source] | None = None,
) -> Source:
    """The table in a file, which has the `required` columns. Its `broken` rows are left to the caller.

    `renamed` gives the columns that have other headers their names.
    """

    def score(row: Row) -> int:
        return len({*required, *optional} & reading.names_in(row))

    table = open_table(path, str(path), reading, score)
    table = renamed(table) if renamed else table
    try:
        table.require(required)
    except InputError as error:
        raise InputError(f"{error} To use another header, give --columns NAME=HEADER.") from None
    if "item" in table.names and (totals := totals_among_items(table)).any():
        table.broken.append(table.fault(totals, "item", "this row is a total, not an item. Remove it."))
    return table


def whole(table: Source) -> Source:
    """The table, unless a row of it has slipped or is a total."""
    if table.broken:
        raise table.broken[0]
    return table


def open_table(given: Any, title: str, reading: Reading, score: Score) -> Source:
    """A file, whose header is the row that scores highest, or a table in memory, which is called `title`."""
    in_memory = not isinstance(given, str | os.PathLike)
    table = Frame(given, title, reading.rename) if in_memory else _in_file(Path(given), reading, score)
    table.date_order = reading.dates
    return _composed(without_last_totals(table, reading.doubts), reading)


def _in_file(path: Path, reading: Reading, score: Score) -> Source:
    log.info("reading %s", path)
    content = reading.content(path)
    if content.startswith(b"PAR1") and b"\0" in content[:100]:
        return Frame(_parquet(path, content), str(path), reading.rename)
    return Sheet(str(path), read_grid(path, content, reading, score), reading)


def _parquet(path: Path, content: bytes) -> Any:
    import pyarrow
    from pyarrow import parquet

    try:
        file = parquet.ParquetFile(pyarrow.BufferReader(content))
        if (cells := file.metadata.num_rows * file.metadata.num_columns) > limits.MOST_CELLS:
            raise InputError(f"{path}: the table has {cells:,} cells; the limit is {limits.MOST_CELLS:,}. Split it.")
        table = file.read()
        table.validate(full=True)
        return table
    except (pyarrow.ArrowException, OSError, UnicodeError) as error:
        raise InputError(f"{path}: this is not a readable parquet file ({error}).") from None


def _composed(table: Source, reading: Reading) -> Source:
    """With the columns that `--columns NAME=A+B` makes: a key, a list of arrivals, or else a sum."""
    by_header = {keyword(table.header(name)): name for name in table.names}
    made = {}
    for name, headers in reading.composites(by_header).items():
        parts = [by_header[header] for header in headers]
        header = "+".join(map(table.header, parts))
        if name in ("item", "channel", "date"):
            made[name] = Cells(header, *_joined(table, name, parts))
        elif name == "on_order":
            amounts = np.nan_to_num([table.numbers(part) for part in parts])
            made[name] = Cells(header, objects(amounts.T.tolist()))
        else:
            made[name] = Cells(header, _summed([table.numbers_or_text(part) for part in parts]))
    return table.with_columns(made)


def _joined(table: Source, name: str, parts: list[str]) -> tuple[list[str], Any]:
    labels, codes = table.spellings(parts[0])
    for part in parts[1:]:
        more, more_codes = table.spellings(part)
        pairs, codes = np.unique(codes * len(more) + more_codes, return_inverse=True)
        between = _BETWEEN_PARTS if name != "date" else "-W" if "week" in part else " " if "time" in part else "-"
        more = [each and each.zfill(2) for each in more] if name == "date" else more
        halves = [(labels[pair // len(more)], more[pair % len(more)]) for pair in pairs.tolist()]
        labels = [between.join(each) if all(each) else "" for each in halves]
        distinct, same = factorize(labels)
        if twice := [distinct[at] for at in np.flatnonzero(np.bincount(same) > 1) if distinct[at]]:
            raise InputError(f"{table.title}: two different pairs of cells both make the {name} {twice[0]!r}.")
    return labels, codes


def _summed(parts: list[Any]) -> Any:
    """An empty cell adds nothing, and one that is no number stands in place of the sum."""
    unread = np.array([[isinstance(cell, str) for cell in part] for part in parts], bool)
    values = np.where(unread, np.nan, parts).astype(float)
    total = np.where(np.isnan(values).all(axis=0), np.nan, np.nansum(values, axis=0))
    for part, rows in zip(parts, unread, strict=True):
        total = np.where(rows, part, total) if rows.any() else total
    return total
