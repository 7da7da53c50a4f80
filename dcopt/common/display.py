"""How models and results show themselves: as text, in a notebook, as a DataFrame and as plain data."""

from __future__ import annotations

import html
import math
import re
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import fields, is_dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from dcopt.common.cells import IntegerCode
from dcopt.common.values import KeepsReadOnly

if TYPE_CHECKING:
    import pandas as pd

Table = Mapping[str, Any]  # columns of equal length, by name
Block = str | Table  # a paragraph or a table

_SHARES = ("service_level", "fill_rate", "sold_out")
_UNITS = ("order", "level", "on_hand", "projected", "packs", "total_order", "total_level")


def amount(value: float, digits: int = 6) -> str:
    """A number for a sentence, with thousands separators and no needless zeros.

    >>> amount(6000.0), amount(0.95), amount(12345678.9)
    ('6,000', '0.95', '12,345,679')
    """
    return f"{value:,.0f}" if abs(value) >= 10**digits else f"{value + 0.0:,.{digits}g}"


def money(value: float) -> str:
    """A sum of money: to the cent, or to four digits when it is small."""
    return f"{value:,.2f}" if abs(value) >= 10 else amount(value, 4)


def counted(number: int, noun: str) -> str:
    """A number of things.

    >>> counted(1, "item"), counted(1200, "item")
    ('1 item', '1,200 items')
    """
    return f"{number:,} {noun}{'s' * (int(number) != 1)}"


def printable(text: str) -> str:
    """`text` with control characters spelt out, so that a name cannot steer the terminal."""
    return "".join(c if c.isprintable() or c == "\xa0" else c.encode("unicode_escape").decode() for c in text)


def is_share(name: str) -> bool:
    """Whether a column of this name is shown in percent."""
    return name.startswith(_SHARES)


def decimals(name: str, values: Sequence[Any]) -> int | None:
    """How many decimals a column needs, or None if its numbers are so small that they need an exponent."""
    sizes = [abs(value) for value in values if isinstance(value, float) and math.isfinite(value)]
    if all(abs(size - round(size)) <= 1e-9 * size for size in sizes):
        return 0
    if max(sizes) < 1e-3:
        return None
    large = max(sizes) >= (1 if name.endswith("cost") else 10)
    return 2 if large or all(size == round(size, 2) for size in sizes) else 4


def cells(name: str, values: Sequence[Any]) -> list[str]:
    """One column as text, its numbers all to the same number of decimals. Whole units of stock have none.

    >>> cells("order", [12.0, 13.6]), cells("cost", [12.0, 13.6]), cells("cost", [12.0, 1300.0])
    (['12', '13.60'], ['12.00', '13.60'], ['12', '1,300'])
    """
    places = decimals(name, values)
    style = ".1%" if is_share(name) else ".1e" if places is None else f",.{places}f"

    def cell(value: object) -> str:
        if value is None or (isinstance(value, float) and not math.isfinite(value)):
            return "-"
        if isinstance(value, bool):
            return "yes" if value else "no"
        if isinstance(value, float):
            text = re.sub(r"\.0+$", "", format(value, style)) if name in _UNITS else format(value, style)
            return text if text.strip("-0.%") else text.lstrip("-")
        return f"{value:,}" if isinstance(value, int) else printable(str(value))

    return [cell(value) for value in values]


def render(table: Table, style: str = "simple", most: int = 40) -> str:
    """A table in one of tabulate's styles. A long one shows its first rows and says how many follow."""
    from tabulate import tabulate

    total = len(next(iter(table.values())))
    shown = total if total <= most else most // 2
    columns = {name: plain(values[:shown]) for name, values in table.items()}
    point = "right" if style == "html" else "decimal"
    aligned = ["left" if is_text(values) else point if name in _UNITS else "right" for name, values in columns.items()]
    text = tabulate(
        list(zip(*(cells(name, values) for name, values in columns.items()), strict=True)),
        headers=[printable(name.replace("_", " ")) for name in columns],
        tablefmt=style,
        disable_numparse=True,
        colalign=aligned if shown else None,
    )
    return text if shown == total else f"{text}\n... and {total - shown:,} more rows"


def is_text(values: Sequence[Any]) -> bool:
    """Whether a column holds words, and so is set flush left."""
    return any(isinstance(value, str | bool) for value in values)


def plain(value: Any) -> Any:
    """`value` in the types of JSON. Numbers that are not finite become None."""
    if isinstance(value, np.ndarray | np.generic):
        if value.dtype.kind == "f":
            return np.where(np.isfinite(value), value, np.array(None)).tolist()
        return plain(value.tolist()) if value.dtype.kind == "O" else value.tolist()
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if isinstance(value, list | tuple):
        return [each if type(each) is str else plain(each) for each in value]
    if isinstance(value, IntegerCode):
        return str(value)
    if isinstance(value, Mapping):
        return {key: plain(each) for key, each in value.items()}
    if is_dataclass(value):
        return {each.name: plain(getattr(value, each.name)) for each in fields(value)}
    return value


def records(table: Table) -> list[dict[str, Any]]:
    """A table as one dict per row."""
    return [dict(zip(table, row, strict=True)) for row in zip(*map(plain, table.values()), strict=True)]


def table_of(rows: Sequence[Mapping[str, Any]]) -> dict[str, list[Any]]:
    """One dict per row as a table. A key that a row lacks is None there."""
    names = dict.fromkeys(name for row in rows for name in row)
    return {name: [row.get(name) for row in rows] for name in names}


def frame_of(table: Table) -> pd.DataFrame:
    """A table as a pandas DataFrame. Item codes that came as integers go back as integers."""
    import pandas as pd

    table = dict(table)
    if set(map(type, table.get("item", ()))) == {IntegerCode}:
        table["item"] = list(map(int, table["item"]))
    return pd.DataFrame(table)


class Tabular(KeepsReadOnly, ABC):
    """Something with a heading and one main table."""

    @abstractmethod
    def _heading(self) -> str: ...

    @abstractmethod
    def _table(self) -> Table: ...

    def _blocks(self) -> list[Block]:
        """What a reader sees under the heading."""
        return [self._table()]

    def to_frame(self) -> pd.DataFrame:
        """The main table as a pandas DataFrame."""
        return frame_of(self._table())

    def _paragraphs(self) -> list[Block]:
        warnings = [f"Warning: {warning}" for warning in getattr(self, "warnings", ())]
        return [self._heading(), *self._blocks(), *warnings]

    def __repr__(self) -> str:
        return "\n\n".join(printable(p) if isinstance(p, str) else render(p) for p in self._paragraphs())

    def _repr_html_(self) -> str:
        return "\n".join(
            f"<p>{html.escape(p)}</p>" if isinstance(p, str) else render(p, "html") for p in self._paragraphs()
        )


class Result(Tabular):
    """What every command returns. `to_dict` gives the command's JSON."""

    warnings: tuple[str, ...]

    @abstractmethod
    def _summary(self) -> dict[str, Any]:
        """The JSON fields other than `rows` and `warnings`."""

    @property
    def rows(self) -> list[dict[str, Any]]:
        """The main table, one dict per row."""
        return records(self._table())

    def to_dict(self) -> dict[str, Any]:
        """The result as plain data, as `--format json` prints it."""
        return {**plain(self._summary()), "rows": self.rows, "warnings": list(self.warnings)}


def heading_of(shown: Tabular) -> str:
    """The line above a result."""
    return shown._heading()


def main_table(shown: Tabular) -> Table:
    """A result's main table, by column."""
    return shown._table()


def summary_of(result: Result) -> dict[str, Any]:
    """A result's JSON fields other than `rows` and `warnings`."""
    return result._summary()
