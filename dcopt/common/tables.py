"""What the builders need of a table, whether it comes from a file or from memory."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from dcopt.common.values import Array
from dcopt.errors import InputError, hint, keyword


class Source(ABC):
    """Named columns of equal length. Names are in the spelling of `keyword`."""

    title: str
    names: Sequence[str]

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def cells(self, name: str) -> Sequence[Any]:
        """A column as it was given."""

    @abstractmethod
    def numbers(self, name: str, *, strict: bool = True) -> Array:
        """A column as floats, NaN where a cell is empty. Any other cell raises, or is NaN if not strict."""

    @abstractmethod
    def place(self, row: int, name: str) -> str:
        """Words that lead a user to one cell."""

    def text(self, name: str) -> list[str]:
        """A column as trimmed text, "" where a cell is empty."""
        return [cell.strip() if type(cell) is str else _text(cell) for cell in self.cells(name)]

    def labels(self, name: str) -> list[str]:
        """A column of names, none of which may be empty."""
        labels = self.text(name)
        if "" in labels:
            raise InputError(f"{self.place(labels.index(''), name)}: the cell is empty. Every row needs its {name}.")
        return labels

    def require(self, names: Iterable[str]) -> None:
        """Raise unless all these columns exist."""
        for name in names:
            if name not in self.names:
                raise InputError(f"{self.title} has no column {name!r}. {hint(name, self.names)}")


def factorize(labels: Iterable[Any]) -> tuple[list[Any], Array]:
    """The distinct labels in order of appearance, and the number of each label among them."""
    codes: dict[Any, int] = {}
    coded = np.array([codes.setdefault(label, len(codes)) for label in labels], np.intp)
    return list(codes), coded


def repeated(keys: Array) -> tuple[int, int] | None:
    """Two rows that have the same key, if there are any."""
    order = np.argsort(keys, kind="stable")
    same = np.flatnonzero(np.diff(keys[order]) == 0)
    return (int(order[same[0]]), int(order[same[0] + 1])) if same.size else None


def is_empty(cell: object) -> bool:
    """Whether a cell holds nothing: None, NaN, blanks, or one of pandas' missing values."""
    if isinstance(cell, str):
        return not cell.strip()
    missing = isinstance(cell, float | np.floating) and bool(np.isnan(cell))
    return missing or cell is None or type(cell).__name__ in ("NAType", "NaTType")


def _text(cell: object) -> str:
    if is_empty(cell):
        return ""
    return str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell).strip()


class Frame(Source):
    """A pandas DataFrame, or a mapping from names to columns."""

    def __init__(self, frame: Any, title: str, rename: Callable[[Any], list[str]] | None = None) -> None:
        if not isinstance(frame, Mapping) and not hasattr(frame, "reset_index"):
            raise InputError(f"{title} must be a DataFrame or a mapping of columns, not {type(frame).__name__}.")
        if not isinstance(frame, Mapping) and any(name and name not in frame for name in frame.index.names):
            frame = frame.reset_index()
        self.title, self.names = title, rename(frame) if rename else [keyword(str(name)) for name in frame]
        if twice := [name for name in self.names if self.names.count(name) > 1]:
            raise InputError(f"{title} has the column {twice[0]!r} twice. Keep one.")
        self._columns = {name: frame[header] for name, header in zip(self.names, frame, strict=True)}
        if len({len(column) for column in self._columns.values()}) > 1:
            raise InputError(f"the columns of {title} differ in length.")

    def __len__(self) -> int:
        return len(next(iter(self._columns.values()), ()))

    def cells(self, name: str) -> list[Any]:
        column = self._columns[name]
        return list(column.tolist() if hasattr(column, "tolist") else column)

    def numbers(self, name: str, *, strict: bool = True) -> Array:
        try:
            return np.array(self._columns[name], float)
        except (TypeError, ValueError):
            values = np.full(len(self), np.nan)
        for row, cell in enumerate(self.cells(name)):
            try:
                values[row] = np.nan if is_empty(cell) else float(cell)
            except (TypeError, ValueError):
                if strict:
                    raise InputError(f"{self.place(row, name)}: {cell!r} is not a number.") from None
        return values

    def place(self, row: int, name: str) -> str:
        return f"{self.title}, row {row + 1}, column {name!r}"


def codes_in(table: Source, column: str, names: tuple[str, ...]) -> Array:
    """The place among `names` of each row's label. Items match exactly, and channels in any letter case."""
    spell = keyword if column == "channel" else str
    places, labels = {spell(name): at for at, name in enumerate(names)}, table.labels(column)
    found = {label: places.get(spell(label), -1) for label in set(labels)}
    codes = np.array([found[label] for label in labels], np.intp)
    if (codes < 0).any():
        row = int(np.argmin(codes))
        raise InputError(
            f"{table.place(row, column)}: the model has no {column} {labels[row]!r}. {hint(labels[row], names)}"
        )
    return codes
