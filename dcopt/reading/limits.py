"""The limits on files. Each is checked before the work that a file past it would make slow or too large."""

from __future__ import annotations

import itertools
import re

from dcopt.common.values import MOST_DIGITS
from dcopt.errors import InputError

MOST_BYTES = 2**31  # of a file, or of a workbook once unpacked; reading takes several times as much memory
MOST_CELLS = 2**28  # of a parquet file, which is as many bytes at 8 each
MOST_COLUMNS = 250_000  # a wide table may have one for each item or scenario
MOST_SHEET_ROWS = 2**20  # the xlsx format's own limit
LONGEST_HEADER = 1000  # characters
MOST_NESTING = 32  # a model needs 5 levels. Parsers recurse on brackets, and TOML's is quadratic in a key's parts.
_MOST_PADDING = 5_000_000  # cells that a file does not spell out, beyond one for each of its bytes
_MOST_PACKING = 100  # real workbooks unpack to 5 to 30 times their size
_SMALL_WORKBOOK = 50_000_000  # bytes unpacked; harmless however tightly packed

# Texts in quotes and comments, of TOML and so of JSON. One that is never closed is left to the parser.
_QUOTED = re.compile(
    r'"""(?:[^"\\]++|\\.|"(?!""))*+"{0,5}|"(?:[^"\\\n]++|\\.)*+"?'
    r"|'''(?:[^']++|'(?!''))*+'{0,5}|'[^'\n]*+'?|#[^\n]*+",
    re.DOTALL,
)
_LONG_NUMBER = re.compile(rf"(?<![0-9a-fA-F_])[0-9a-fA-F_]{{{MOST_DIGITS + 1}}}")
_LONG_KEY = re.compile(rf"\.(?:[^.=,\[\]{{}}\n]*+\.){{{MOST_NESTING - 1}}}")


def check_structure(text: str) -> None:
    """Refuse TOML or JSON that is nested too deeply, or has too long a number."""
    bare = _QUOTED.sub("", text)
    depths = itertools.accumulate(1 if bracket in "[{" else -1 for bracket in re.sub(r"[^\[\]{}]+", "", bare))
    if any(depth > MOST_NESTING for depth in depths):
        raise InputError(f"brackets are nested more than {MOST_NESTING} deep, which is the limit.")
    if _LONG_KEY.search(bare):
        raise InputError(f"a key has more than {MOST_NESTING} parts with dots between them, which is the limit.")
    if _LONG_NUMBER.search(bare):
        raise InputError(f"a number has more than {MOST_DIGITS} digits, which is the limit.")


def check_bytes(place: object, size: int) -> None:
    if size > MOST_BYTES:
        raise InputError(f"{place}: the file is larger than the limit of {MOST_BYTES // 2**30} GB. Split it.")


def check_unpacked(place: object, unpacked: int, packed: int) -> None:
    limit = min(max(_MOST_PACKING * packed, _SMALL_WORKBOOK), MOST_BYTES)
    if unpacked > limit:
        raise InputError(
            f"{place}: the workbook unpacks to {unpacked:,} bytes, and the limit for its size is {limit:,}. "
            "Save the table as CSV."
        )


def most_cells(size: int) -> int:
    """Short rows are filled up to the width of long ones, so a small file can stand for a huge table."""
    return size + _MOST_PADDING


def check_cells(place: object, cells: int, size: int) -> None:
    if cells > most_cells(size):
        raise InputError(
            f"{place}: some rows are so wide that the table passes the limit of {most_cells(size):,} cells for "
            "a file of its size. Remove stray cells and merged ranges to the right of the table."
        )


def check_columns(place: object, columns: int) -> None:
    if columns > MOST_COLUMNS:
        raise InputError(f"{place}: a row has {columns:,} cells; the limit is {MOST_COLUMNS:,}. Give a long table.")
