"""A large CSV file whose rows are equally wide, read by Arrow on all cores. Any other is left to Python's parser."""

from __future__ import annotations

from typing import Any

import numpy as np

from dcopt.common.cells import Coded, factorize
from dcopt.reading import limits

_FEWEST_CHARACTERS = 1_000_000  # Python's parser reads as many in the time that Arrow takes to load
_BLOCK = 1 << 22  # bytes for one thread; smaller blocks leave more lists of distinct cells to merge


def regular_columns(text: str, skipped: int, delimiter: str, width: int) -> list[Coded] | None:
    """The columns under the first `skipped` lines, just as Python's parser gives them. None leaves the text to it."""
    if len(text) < _FEWEST_CHARACTERS or (text.count("\n") + 1) * width > limits.most_cells(len(text)):
        return None
    quoted = '"' in text
    columns = _by_arrow(text, skipped, delimiter, width, quoted)
    if columns is None:
        return None
    # Python's parser skips the spaces that start a cell. It keeps those in quotation marks, and sees a mark after them.
    for at, (cells, codes) in enumerate(columns):
        if "\0 " in "\0".join(["", *cells]):
            if quoted:
                return None
            trimmed, same = factorize(cell.lstrip(" ") for cell in cells)
            columns[at] = trimmed, same.astype(np.int32)[codes]
    return columns


def _by_arrow(text: str, skipped: int, delimiter: str, width: int, quoted: bool) -> list[Coded] | None:
    """Every cell stays text, so that numbers are read, and refused, in one way only."""
    import pyarrow
    from pyarrow import csv

    names = list(map(str, range(width)))
    coded_text = pyarrow.dictionary(pyarrow.int32(), pyarrow.string())
    try:
        table = csv.read_csv(
            pyarrow.BufferReader(text.encode()),
            csv.ReadOptions(column_names=names, skip_rows=skipped, block_size=_BLOCK),
            csv.ParseOptions(delimiter=delimiter, newlines_in_values=quoted, ignore_empty_lines=False),
            csv.ConvertOptions(column_types=dict.fromkeys(names, coded_text), check_utf8=False),
        )
    except (pyarrow.ArrowInvalid, UnicodeError):  # as a rule, a row of another width
        return None
    columns = [_coded(column.combine_chunks()) for column in table.columns] if table.num_rows else None
    del table
    pyarrow.default_memory_pool().release_unused()  # or NumPy could not use that memory
    return columns


def _coded(column: Any) -> Coded:
    _, codes = column.indices.buffers()  # `to_numpy` would load pandas
    return column.dictionary.to_pylist(), np.frombuffer(codes, np.int32, len(column), 4 * column.offset).copy()
