"""Writing a model as files that `load` reads back."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from dcopt.building.document import to_document
from dcopt.common.cells import as_typed
from dcopt.errors import InputError
from dcopt.files.delimited import csv_bytes
from dcopt.files.models import read_model
from dcopt.files.output import write_files
from dcopt.model.constraints import KINDS
from dcopt.model.keys.assembly import FORMAT
from dcopt.model.keys.forecasts import scenario_table
from dcopt.model.model import Model, check_model, refuse_terms
from dcopt.reading.encodings import normalised
from dcopt.reading.options import PathLike, Reading, as_path


def save(model: Model, path: PathLike) -> None:
    """Write a model file that `load` reads back.

    A catalogue's item table goes beside it as NAME.items.csv, any scenarios as NAME.scenarios.csv, and any
    open orders as NAME.open_orders.csv.

    model: one with a SciPy distribution, an added term or a constraint of your own kind cannot be saved.
    path: of the TOML file.

    >>> import dcopt
    >>> dcopt.save(dcopt.paper_model(r1=40), "model.toml")
    >>> dcopt.load("model.toml").price
    array([[40., 32.]])
    """
    write_files(model_files(model, as_path(path)))


def table_path(path: Path, key: str) -> Path:
    """Where the table of a key goes: "items", "scenarios" or "open_orders"."""
    return path.parent / f"{path.stem}.{key}.csv"


def model_files(model: Model, path: Path) -> dict[Path, bytes]:
    """The content of each file that holds the model, the tables first."""
    check_model(model)
    refuse_terms(model, "a model file")
    for name, constraint in model.constraints.items():
        if type(constraint) is not KINDS.get(constraint.kind):
            raise InputError(f"a model file cannot hold the constraint {name!r}, which is of a kind of your own.")
    document = {"format": FORMAT, **to_document(model)}
    for name, keys in document["channels"].items():
        if not isinstance(keys.get("base_demand", {}), Mapping):
            raise InputError(
                f"a file cannot hold the SciPy distribution of channel {name!r}. Use a built-in family or samples."
            )
    files = _files(model, document, path)
    if odd := [text for text in _texts(model) if not _reads_as_it_is(text)]:
        _try_loading(model, files, path, odd[0])
    return files


def _files(model: Model, document: dict[str, Any], path: Path) -> dict[Path, bytes]:
    import tomli_w

    tables: dict[str, Any] = {}
    if "items" in document:
        table = {
            name: [" ".join(map(repr, cell)) if isinstance(cell, list) else cell for cell in cells]
            if name in ("values", "weights", "chances")
            else cells
            for name, cells in document["items"].items()
        }
        tables["items"] = table
    if "scenarios" in document:
        tables["scenarios"] = scenario_table(model)
    if "open_orders" in document:
        tables["open_orders"] = document["open_orders"]
    files = {table_path(path, key): csv_bytes(table) for key, table in tables.items()}
    document |= {key: table_path(path, key).name for key in tables}
    try:
        return files | {path: tomli_w.dumps(document).encode()}
    except UnicodeEncodeError as error:
        raise InputError(f"a name holds {error.object[error.start]!r}, which no file can. Rename it.") from None


def _texts(model: Model) -> list[str]:
    cells = [str(cell) for column in model.columns.values() for cell in set(column.text.flat)]
    return [*model.items, *model.channels, *model.constraints, *model.suppliers, *model.columns, *cells]


def _reads_as_it_is(text: str) -> bool:
    return text.isprintable() and as_typed(normalised(text)) == text


def _try_loading(model: Model, files: Mapping[Path, bytes], path: Path, odd: str) -> None:
    """The reader takes names that only look alike for one, and refuses some characters. A model in memory does not."""
    reading = _Unwritten(files)
    try:
        again = read_model(path, reading)
        if again.shape != model.shape or len(again.constraints) != len(model.constraints):
            raise InputError("two names would be read as one.")
    except InputError as error:
        raise InputError(
            f"the model is not saved, because it would not load again: {error} "
            f"Its names have characters that a file does not keep, as in {odd!a}. Rename them."
        ) from None


class _Unwritten(Reading):
    """Reads files that are still in memory."""

    def __init__(self, files: Mapping[Path, bytes]) -> None:
        super().__init__()
        self._files = files

    def exists(self, path: Path) -> bool:
        return path in self._files

    def content(self, path: Path) -> bytes:
        return self._files[path]
