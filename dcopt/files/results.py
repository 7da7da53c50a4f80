"""Results as CSV, xlsx or JSON, with users' text kept as text."""

from __future__ import annotations

import json
import logging
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from dcopt.common.display import Result, main_table, plain, summary_of, table_of
from dcopt.files.delimited import csv_bytes
from dcopt.files.output import check_target, write_file
from dcopt.files.workbook import workbook
from dcopt.reading.options import PathLike

log = logging.getLogger("dcopt")
SUFFIXES = (".csv", ".xlsx", ".json")


def write(result: Result, path: PathLike) -> None:
    """Write a result to a file, which is replaced in one step or not at all.

    result: a plan, or any other result.
    path: ends in .csv, .xlsx or .json.

    >>> import dcopt, pandas as pd
    >>> dcopt.write(dcopt.solve(dcopt.paper_model()), "plan.csv")
    >>> pd.read_csv("plan.csv").level.round().tolist()
    [593.0, 389.0]
    """
    path = Path(path)
    check_target(path, SUFFIXES)
    log.info("writing %s", path)
    if path.suffix.lower() == ".xlsx":
        content = _workbook(result)
    elif path.suffix.lower() == ".json":
        content = json_text(result).encode()
    else:
        content = csv_bytes(main_table(result))
    write_file(path, content)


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
