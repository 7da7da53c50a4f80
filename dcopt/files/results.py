"""Writing results: whole or not at all, and with users' text kept as text."""

from __future__ import annotations

import csv
import io
import json
import os
import re
import shutil
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from dcopt.common.display import Result, Table, main_table, plain, summary_of, table_of
from dcopt.errors import InputError
from dcopt.files.workbook import workbook
from dcopt.reading.options import PathLike

SUFFIXES = (".csv", ".xlsx", ".json")
_FORMULA = re.compile(r"'*[-=+@]|[\t\r]")


def write(result: Result, path: PathLike) -> None:
    """Write any result as CSV, xlsx or JSON, by the path's ending."""
    path = Path(path)
    check_target(path, SUFFIXES)
    if path.suffix.lower() == ".xlsx":
        content = _workbook(result)
    elif path.suffix.lower() == ".json":
        content = json_text(result).encode()
    else:
        content = csv_bytes(main_table(result))
    write_file(path, content)


def check_target(path: Path, suffixes: Sequence[str], inputs: Iterable[Path] = ()) -> None:
    """Refuse a path that cannot or must not be written, before any work is done for it."""
    if path.exists() and any(path.samefile(each) for each in inputs):
        raise InputError(f"{path} is one of the inputs, and will not be overwritten. Choose another name.")
    if path.suffix.lower() not in suffixes:
        raise InputError(f"{path}: the name must end in {' or '.join(suffixes)}.")
    if not path.parent.is_dir():
        raise InputError(f"{path}: there is no folder {path.parent}. Make it first.")
    if path.is_dir():
        raise InputError(f"{path} is a folder. Name a file.")


def write_file(path: Path, content: bytes) -> None:
    """Replace the file in one step, so that a failure leaves the old one as it was."""
    target = path.resolve()
    draft = target.with_name(f".dcopt-{os.getpid()}-{id(content):x}.tmp")
    try:
        with draft.open("xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}.") from None
    finally:
        draft.unlink(missing_ok=True)


def json_text(result: Result) -> str:
    """JSON with one row on each line, which is easy to read and quick to write."""
    fields = []
    for key, value in result.to_dict().items():
        if key == "rows" and value:
            text = "[\n" + ",\n".join(f"    {json.dumps(row, allow_nan=False)}" for row in value) + "\n  ]"
        else:
            text = json.dumps(value, allow_nan=False, indent=2).replace("\n", "\n  ")
        fields.append(f"  {json.dumps(key)}: {text}")
    return "{\n" + ",\n".join(fields) + "\n}\n"


def csv_text(table: Table) -> str:
    """CSV in which text that a spreadsheet would run as a formula has an apostrophe in front."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(map(_csv_cell, table))
    writer.writerows(zip(*(map(_csv_cell, plain(cells)) for cells in table.values()), strict=True))
    return text.getvalue()


def _csv_cell(cell: Any) -> Any:
    if type(cell) is float:
        text = repr(cell)
        return f"{text}0" if text[-4:-3] == "." and 1 <= abs(cell) < 1000 else text  # 1.125 might be a thousand
    return f"'{cell}" if type(cell) is str and _FORMULA.match(cell) else cell


def csv_bytes(table: Table) -> bytes:
    """The content of a CSV file."""
    text = csv_text(table)
    return text.encode("utf-8" if text.isascii() else "utf-8-sig")  # without the mark, Excel garbles accents


def _workbook(result: Result) -> bytes:
    summary, sheets = plain(summary_of(result)), {"rows": main_table(result)}
    if constraints := summary.pop("constraints", None):
        sheets["constraints"] = table_of([{"constraint": name, **each} for name, each in constraints.items()])
    entries = list(_flattened(summary | {"warnings": list(result.warnings)}))
    sheets["summary"] = {"field": [key for key, _ in entries], "value": [value for _, value in entries]}
    return workbook(sheets, general=("min", "max", "value", "shadow_price"))  # each of their rows has its own scale


def _flattened(value: Any, key: str = "") -> Iterable[tuple[str, Any]]:
    if isinstance(value, dict | list):
        for name, each in value.items() if isinstance(value, dict) else enumerate(value, 1):
            yield from _flattened(each, f"{key}.{name}" if key else str(name))
    else:
        yield key, value
