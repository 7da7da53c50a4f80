"""Reading model files: TOML, with an item table beside it for a catalogue."""

from __future__ import annotations

import json
import re
import tomllib
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from dcopt.building.build import assemble_given
from dcopt.common.display import counted
from dcopt.common.headers import TOTAL
from dcopt.common.tables import Source
from dcopt.common.values import Array
from dcopt.errors import InputError, hint, keyword, located
from dcopt.model.catalogue import LINKS, POWER_KEYS
from dcopt.model.keys.assembly import LATER_KEYS, Channel
from dcopt.model.keys.base_demand import DEMAND_COLUMNS, ReadSamples
from dcopt.model.keys.columns import named_columns
from dcopt.model.keys.schedule import SCHEDULE_COLUMNS
from dcopt.model.model import Model
from dcopt.model.sharing.keys import LINK_KEYS
from dcopt.model.supply.headers import with_usual_names
from dcopt.model.supply.keys import SUPPLIER_TABLE_COLUMNS
from dcopt.model.supply.open_orders import OPEN_ORDER_COLUMNS
from dcopt.model.supply.suppliers import ROW_TERMS
from dcopt.reading.encodings import normalised
from dcopt.reading.limits import check_structure
from dcopt.reading.options import PathLike, Reading, as_path
from dcopt.reading.tables import read_table, whole

EXAMPLES = ("paper", "lost_sales", "backorder", "tight_capacity", "budget", "season", "prices")
_BEFORE_SUPPLIERS = {*SCHEDULE_COLUMNS, "period", "look_ahead", "scenarios", "plain_columns"}
_SCENARIO_COLUMNS = ("item", "channel", "scenario", "demand")


def load(
    path: PathLike,
    *,
    columns: Mapping[str, str | Sequence[str]] | None = None,
    decimal: str | None = None,
    dates: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    skip_bad_rows: bool = False,
) -> Model:
    """The model in a TOML file. The options are for the tables that it names.

    path: of the model file.
    columns: maps dcopt's names to other headers.
    decimal: "point" or "comma", where the numbers leave it open.
    dates: "day-first", "month-first" or "year-first", where the dates leave it open.
    encoding: for text that is not UTF, such as "cp1250".
    sheet: of an xlsx file that has several such tables.
    skip_bad_rows: leave out the item table's bad rows, and list them in the warnings.

    >>> import dcopt, pathlib
    >>> _ = pathlib.Path("model.toml").write_text(dcopt.example(), "utf-8")
    >>> dcopt.load("model.toml").channels
    ('store', 'online')
    """
    reading = Reading(columns, decimal, dates, encoding, sheet, skip_bad_rows)
    return with_columns_checked(read_model(as_path(path), reading), reading)


def with_columns_checked(model: Model, reading: Reading) -> Model:
    """The model, with a warning for each name in `--columns` that no table had a use for."""
    reading.check_columns_were_found()
    idle = reading.idle_columns(["item", "channel", *Channel.__annotations__, *DEMAND_COLUMNS])
    return replace(model, warnings=(*model.warnings, *idle)) if idle else model


def read_model(path: Path, reading: Reading) -> Model:
    """The model in a file."""
    with located(path):
        return model_of(*read_document(path, reading), reading)


def read_document(path: Path, reading: Reading) -> tuple[dict[str, Any], ReadSamples]:
    """The keys of a model file, with its item table in place, and the reader of the samples beside it."""
    tables: dict[Path, tuple[Source, dict[str, int]]] = {}

    def read_samples(file: str, column: str) -> Array:
        beside, name = _beside(path, file, reading), reading.renames.get(keyword(column), keyword(column))
        if beside not in tables:
            table = whole(read_table(beside, reading, [name]))
            tables[beside] = table, _totals(table)
        reading.used.add(name)
        values = _samples(*tables[beside], name)
        reading.doubts += _holes(tables[beside][0], name)
        return values

    document = _document(path, reading)
    for key in [key for key in document if keyword(key) == "items"]:
        if not isinstance(document[key], str):
            raise InputError('items must be the path of an item table, as in items = "items.csv".')
        channels = [value for name, value in document.items() if keyword(name) == "channels"]
        declared = any(isinstance(each, Mapping) and each for each in channels)  # then an item may be in all of them
        required = ["item"] if declared else ["item", "channel"]
        document[key] = read_table(_beside(path, document[key], reading), reading, required, ["channel"])
    for key in [key for key in document if keyword(key) == "scenarios"]:
        if not isinstance(document[key], str):
            raise InputError('scenarios must be the path of a table, as in scenarios = "scenarios.csv".')
        document[key] = whole(read_table(_beside(path, document[key], reading), reading, [], _SCENARIO_COLUMNS))
    for key in [key for key in document if keyword(key) == "suppliers" and isinstance(document[key], str)]:
        document[key] = _supply_table(
            _beside(path, document[key], reading), reading, ["supplier"], SUPPLIER_TABLE_COLUMNS
        )
    for key in [key for key in document if keyword(key) == "open_orders"]:
        if not isinstance(document[key], str):
            raise InputError('open_orders must be the path of a table, as in open_orders = "open_orders.csv".')
        document[key] = read_open_orders(_beside(path, document[key], reading), reading)
    return document, read_samples


def read_open_orders(path: Path, reading: Reading) -> Source:
    """The table of open orders in a file."""
    table = _supply_table(path, reading, ["quantity", "due"], OPEN_ORDER_COLUMNS)
    reading.used |= set(table.names)  # `with_open_orders` warns of those that it has no use for
    return table


def _supply_table(path: Path, reading: Reading, required: Sequence[str], columns: Sequence[str]) -> Source:
    return whole(read_table(path, reading, required, columns, lambda table: with_usual_names(table, columns)))


def model_of(
    document: Mapping[str, Any], read_samples: ReadSamples | None, reading: Reading, *, demand_needed: bool = True
) -> Model:
    """Without `demand_needed` the document may be a price list, whose demand counts as zero."""
    if plain := _saved_as_plain(document):
        document = {**document, "plain_columns": [*document.get("plain_columns", ()), *plain]}
    model = assemble_given(document, read_samples, demand_needed=demand_needed, skip_bad_rows=reading.skip_bad_rows)
    if plain:
        reading.doubts.append(
            f"This model was saved before {', '.join(map(repr, plain))} meant anything in an item table, so the plan "
            "takes no account of that. Above the first [table], add plain_columns = [] to have it read, or "
            f"plain_columns = {json.dumps(document['plain_columns'])} to keep it as it is."
        )
    if reading.doubts:
        model = replace(model, warnings=(*model.warnings, *dict.fromkeys(reading.doubts)))
        reading.doubts.clear()
    for table in document.values():
        if isinstance(table, Source):
            reading.used |= set(table.names) - (
                set(model.columns) - {*SCHEDULE_COLUMNS, *ROW_TERMS, *LINK_KEYS, *named_columns(model.constraints)}
            )
    return model


def _saved_as_plain(document: Mapping[str, Any]) -> list[str]:
    """The columns that now have a meaning, if an earlier release's `save` wrote them as further columns.

    It put those between the effects and the distribution, and wrote none of the keys that came after it. A `save`
    that knows a column's meaning gives each channel a key that says so.
    """
    table, channels = document.get("items"), document.get("channels")
    if not (isinstance(table, Source) and table.title.endswith(".items.csv") and isinstance(channels, Mapping)):
        return []
    names, listed = table.names, document.get("plain_columns", [None])
    effects = [at for at, name in enumerate(names) if name.startswith("effect_")]
    if not (effects and "format" in document and all(isinstance(keys, Mapping) for keys in channels.values())):
        return []
    keys = {key for each in channels.values() for key in each} | set(document) & set(LATER_KEYS)
    unknown: list[str] = []
    if keys <= {"season"} and "distribution" in names:
        unknown += SCHEDULE_COLUMNS
    later = (*ROW_TERMS, *LINK_KEYS)
    if keys <= _BEFORE_SUPPLIERS and isinstance(listed, list) and listed and not any(each in listed for each in later):
        unknown += (*ROW_TERMS, *LINKS)
    if keys.isdisjoint(POWER_KEYS) and set(POWER_KEYS) <= set(names):  # one alone is a label in any table
        unknown += [key for key in POWER_KEYS if isinstance(listed, list) and listed and key not in listed]
    further = names[effects[-1] : names.index("distribution") if "distribution" in names else None]
    return [name for name in further if name in unknown]


def _beside(model: Path, name: str, reading: Reading) -> Path:
    """The file that a model names. Reading joins an accent to its letter, but a file's name may have them apart."""
    own = normalised(f"{model.stem}.")
    typed = name.strip().replace("\\", "/")
    names = [f"{model.stem}.{name.removeprefix(own)}"] if name.startswith(own) else []  # as `save` names its tables
    paths = [model.parent / each for each in (*names, typed, unicodedata.normalize("NFD", typed))]
    return next(filter(reading.exists, paths), model.parent / typed)


def _document(path: Path, reading: Reading) -> dict[str, Any]:
    content = reading.content(path)
    if path.suffix.lower() in (".csv", ".xlsx", ".tsv", ".parquet") and not content.startswith(b"format = "):
        raise InputError(f'a model is a TOML file. Write one with a discount and the line items = "{path.name}".')
    text = reading.text(path, content)
    check_structure(text)
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        place = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1 if place else -1].strip()
        remedy = "Text needs straight quotes, and numbers a decimal point and no separators or units."
        if "overwrite" in str(error) or "twice" in str(error):
            remedy = "A key or table may appear only once."
        elif "\xa0" in line:
            remedy = "It has a no-break space, as text copied from a web page does. Type its spaces again."
        raise InputError(f"this is not valid TOML: {error}. The line reads: {line[:80]}. {remedy}") from None


def _totals(sheet: Source) -> dict[str, int]:
    """For each column that has a word such as "Total", the first row with one."""
    rows = {name: [row for row, cell in enumerate(sheet.text(name)) if TOTAL.fullmatch(cell)] for name in sheet.names}
    return {name: found[0] for name, found in rows.items() if found}


def _samples(sheet: Source, totals: Mapping[str, int], name: str) -> Array:
    sheet.require([name])
    values = sheet.numbers(name)
    given = np.flatnonzero(~np.isnan(values))
    if not given.size:
        raise InputError(f"{sheet.title}: the column {name!r} has no numbers.")
    values = values[: given[-1] + 1]  # a column may be shorter than its neighbours
    if not np.isfinite(values).all():
        place = sheet.place(int(np.argmin(np.isfinite(values))), name)
        raise InputError(f"{place}: a sample must be a finite number. Fill in the cell, or remove its row.")
    for other, row in totals.items():
        if row < values.size:
            raise InputError(f"{sheet.place(row, other)}: this row looks like a total, not a sample. Remove it.")
    return values


def _holes(sheet: Source, name: str) -> list[str]:
    """In a table of one column, an empty row may be a missing sample. Evenly spaced rows are just layout."""
    steps = np.diff(sheet.row_numbers)
    if len(sheet.names) > 1 or np.unique(steps).size < 2:
        return []
    at = int(np.argmax(steps > steps.min()))
    count = int((steps - steps.min()).sum())
    return [
        f"{sheet.title}: the samples of {sheet.header(name)!r} leave out {counted(count, 'empty row')}, from row "
        f"{sheet.row_numbers[at] + steps.min()} on. Write 0 for a period with no demand."
    ]


def example(name: str = "paper") -> str:
    """The text of a commented starter model.

    name: "paper", "lost_sales", "backorder", "tight_capacity", "budget", "season", or "prices" for a price list.

    >>> import dcopt, tomllib
    >>> list(tomllib.loads(dcopt.example("budget"))["constraints"])
    ['cash', 'promise']
    """
    if name not in EXAMPLES:
        raise InputError(f"there is no example {name!r}. {hint(name, EXAMPLES)}")
    package = Path(__file__).parent.parent
    installed = package / "examples" / f"{name}.toml"  # a wheel carries copies of the checkout's models
    return (installed if installed.exists() else package.parent / "models" / installed.name).read_text("utf-8")
