"""Where each row of a table lands among series and periods, and what the rows of one cell come to."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dcopt.common.cells import factorize
from dcopt.common.display import amount
from dcopt.common.tables import Source
from dcopt.common.values import Array
from dcopt.errors import InputError
from dcopt.histories.history import Control

MOST_CELLS = 100_000_000  # series × periods
_MOST_LEVELS = 60
_MOST_NAMED = 10  # rows in one warning


@dataclass(frozen=True)
class Placing:
    """A series and a period for each row. Rows outside the arrays, or in series -1, are ignored."""

    series: Array
    period: Array
    shape: tuple[int, int]

    def __post_init__(self) -> None:
        if self.shape[0] * self.shape[1] > MOST_CELLS:
            raise InputError(
                f"{self.shape[0]:,} series over {self.shape[1]:,} periods pass the limit of {MOST_CELLS:,} for series "
                "× periods. Take longer periods with --every, or split the history."
            )

    def _known(self, values: Array) -> tuple[Array, Array]:
        rows = (self.series >= 0) & (self.period >= 0) & (self.period < self.shape[1]) & ~np.isnan(values)
        return rows, (self.series * self.shape[1] + self.period)[rows]

    def _sums(self, values: Array) -> tuple[Array, Array]:
        (rows, cells), size = self._known(values), self.shape[0] * self.shape[1]
        sums, counts = np.bincount(cells, values[rows], size), np.bincount(cells, None, size)
        return sums.reshape(self.shape), counts.reshape(self.shape)

    def total(self, values: Array) -> Array:
        """NaN where a cell has no value, as in all that follow."""
        sums, counts = self._sums(values)
        return np.where(counts > 0, sums, np.nan)

    def mean(self, values: Array) -> Array:
        sums, counts = self._sums(values)
        return np.asarray(sums / np.where(counts > 0, counts, np.nan))

    def first(self, values: Array, times: Array) -> Array:
        """The value of each cell's earliest row."""
        rows, cells = self._known(values)
        order = np.argsort(times[rows], kind="stable")
        cells, at = np.unique(cells[order], return_index=True)
        found = np.full(self.shape, np.nan)
        found.flat[cells] = values[rows][order[at]]
        return found


def largest_rows(table: Source, placing: Placing, sales: Array, cells: Array) -> str:
    """Words that lead to the largest row of each of the first cells in a mask of (series, periods)."""
    suspect = np.asarray(cells.any(axis=1))[placing.series] & ~np.isnan(sales)
    rows = placing.first(np.where(suspect, np.arange(sales.size), np.nan), -sales)[:, : cells.shape[1]][cells]
    rows = np.sort(rows[~np.isnan(rows)]).astype(int)
    named = [f"{table.place(row, 'sales')} ({amount(sales[row])})" for row in rows[:_MOST_NAMED].tolist()]
    return "; ".join(named + [f"and {rows.size - _MOST_NAMED:,} more"] * (rows.size > _MOST_NAMED))


def read_control(table: Source, name: str, placing: Placing, days: Array, past: Array) -> Control:
    """A further column by series and period: the mean of its numbers, or the first of its words."""
    words, codes = table.spellings(name)
    empty = table.empty(name)
    if (blank := empty & past).any():
        raise table.fault(blank, name, "the cell is empty. A control needs a value in every period.")
    labels, same = factorize(word.casefold() for word in words)
    # A column of mostly numbers is numeric, and then a word in it is a mistake, not a category.
    numeric = np.mean(np.isfinite(table.numbers(name, strict=False))[past]) > 0.5
    if numeric or (any(c.isdigit() for c in words[0]) and len(labels) > _MOST_LEVELS):
        if np.isinf(values := table.numbers(name)).any():
            raise table.fault(np.isinf(values), name, "a control needs finite numbers.")
        return Control(_shared(placing.mean(values)), None)
    if len(labels) > _MOST_LEVELS:
        raise InputError(f"the control {name!r} has {len(labels):,} different words, and the limit is {_MOST_LEVELS}.")
    return Control(_shared(placing.first(np.where(empty, np.nan, same[codes]), days)), tuple(labels))


def _shared(values: Array) -> Array:
    """A column such as the weather, on which all series agree, holds for those with no row too."""
    low, high = np.fmin.reduce(values), np.fmax.reduce(values)
    return np.where(np.isnan(values), low, values) if np.allclose(low, high, equal_nan=True) else values
