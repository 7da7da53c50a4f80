"""A table as CSV, with users' text kept as text. Arrow makes a long one, to the same bytes, on all cores."""

from __future__ import annotations

import logging
import os
import re
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import numpy as np

from dcopt.common.cells import factorize
from dcopt.common.display import Table, plain
from dcopt.common.values import Array

log = logging.getLogger("dcopt")
_FEWEST_CELLS = 100_000  # Python writes as many in the time that Arrow takes to load
_ROWS = 50_000  # for one thread at a time
_MOST_THREADS = 4  # a third of the work holds Python's lock, so more would only wait
_FORMULA = re.compile(r"'*[-=+@]|[\t\r]")
_NEEDS_QUOTES = re.compile(r'[,"\r\n]')
_SUSPECT = re.compile(r"\n[-=+@'\t]")  # how a formula may start, among cells that are each on a line
_POSITIONAL = 1e-4, 1e9  # between these sizes, neither Python nor Arrow writes an exponent


def csv_text(table: Table, *, bare_integers: bool = False) -> str:
    """CSV in which text that a spreadsheet would run as a formula has an apostrophe in front.

    >>> csv_text({"item": ["=mug", "pan, large"], "order": [12.0, 1.125]}, bare_integers=True).splitlines()
    ['item,order', "'=mug,12", '"pan, large",1.1250']
    """
    header = _line(_cell(name) for name in table)
    if len(table) > 1 and sum(map(len, table.values())) >= _FEWEST_CELLS:
        return "".join([header, *_blocks(table, bare_integers)])
    columns = (_cells(values, bare_integers) for values in table.values())
    return "".join([header, *map(_line, zip(*columns, strict=True))])


def csv_bytes(table: Table, *, bare_integers: bool = False) -> bytes:
    """The content of a CSV file."""
    text = csv_text(table, bare_integers=bare_integers)
    encoding = "utf-8" if text.isascii() else "utf-8-sig"  # without the mark, Excel garbles accents
    return text.encode(encoding, "replace")


def _line(cells: Iterable[str]) -> str:
    return (",".join(cells) or '""') + "\n"  # an empty line would be no row


def _cells(values: Any, bare_integers: bool) -> list[str]:
    return [_cell(value, bare_integers) for value in plain(values)]


def _cell(value: object, bare_integers: bool = False) -> str:
    if isinstance(value, float):
        text = str(int(value) if bare_integers and value.is_integer() else value)
        return f"{text}0" if text[-4:-3] == "." and 1 <= abs(value) < 1000 else text  # 1.125 might be a thousand
    text = "" if value is None else str(value)
    if isinstance(value, str) and _FORMULA.match(text):
        text = f"'{text}"
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text


def _blocks(table: Table, bare_integers: bool) -> Iterator[str]:
    rows = max(map(len, table.values()))
    starts = range(0, rows, _ROWS)
    pool = ThreadPoolExecutor(min(os.cpu_count() or 1, _MOST_THREADS))
    try:
        for start, block in zip(starts, pool.map(partial(_block, table, bare_integers), starts), strict=True):
            log.info("writing row %s of %s", f"{start + 1:,}", f"{rows:,}")
            yield block
    finally:
        pool.shutdown(cancel_futures=True)  # after Ctrl-C, only the blocks under way are finished


def _block(table: Table, bare_integers: bool, start: int) -> str:
    from pyarrow import compute

    nothing, comma, newline = _arrow_texts(["", ",", "\n"])
    *columns, last = (_column(values[start : start + _ROWS], bare_integers) for values in table.values())
    lines = compute.binary_join_element_wise(*columns, compute.binary_join_element_wise(last, newline, nothing), comma)
    _, ends, content = lines.buffers()
    return str(content[: np.frombuffer(ends, np.int64)[len(lines)]], "utf-8", "surrogatepass")


def _column(values: Any, bare_integers: bool) -> Any:
    if isinstance(values, np.ndarray) and values.dtype in (np.float64, np.int64):
        return _numbers(values, bare_integers)
    cells = values.tolist() if isinstance(values, np.ndarray) else values
    if set(map(type, cells)) != {str}:
        return _arrow_texts(_cells(values, bare_integers))
    lines = "\n".join(["", *cells])
    if lines.count("\n") == len(cells) and not (any(mark in lines for mark in ',"\r') or _SUSPECT.search(lines)):
        return _arrow_lines(lines)[1:]
    distinct, codes = factorize(cells)
    return _arrow_texts(_cells(distinct, bare_integers)).take(_arrow_numbers(codes))


def _numbers(values: Array, bare_integers: bool) -> Any:
    """Arrow writes the ordinary numbers. The others tend to repeat, and `_cell` writes each of them once."""
    import pyarrow

    sized = (np.abs(values) >= _POSITIONAL[0]) & (np.abs(values) < _POSITIONAL[1])
    usual = np.where(sized, values, 0)
    three_decimals = (usual == usual.round(3)) & (usual != usual.round(2))
    ordinary = sized & ~three_decimals & (bare_integers | (usual != usual.round()))
    others, codes = np.unique(values[~ordinary].view(np.int64), return_inverse=True)  # by bits, so -0.0 is not 0.0
    places = others.size + np.cumsum(ordinary) - 1
    places[~ordinary] = codes
    by_python = _arrow_texts(_cells(others.view(values.dtype), bare_integers))
    by_arrow = _arrow_numbers(values[ordinary]).cast(pyarrow.large_string())
    return pyarrow.concat_arrays([by_python, by_arrow]).take(_arrow_numbers(places))


def _arrow_numbers(values: Array) -> Any:
    """From the buffer, as below, because `pyarrow.array` would load pandas."""
    import pyarrow

    kind = pyarrow.from_numpy_dtype(values.dtype)
    return pyarrow.Array.from_buffers(kind, values.size, [None, pyarrow.py_buffer(values)])


def _arrow_lines(text: str) -> Any:
    from pyarrow import compute

    return compute.split_pattern(_arrow_texts([text]), "\n").values


def _arrow_texts(cells: list[str]) -> Any:
    import pyarrow

    encoded = [cell.encode(errors="surrogatepass") for cell in cells]
    ends = np.cumsum([0, *map(len, encoded)], dtype=np.int64)
    buffers = [None, pyarrow.py_buffer(ends), pyarrow.py_buffer(b"".join(encoded))]
    return pyarrow.Array.from_buffers(pyarrow.large_string(), len(cells), buffers)
