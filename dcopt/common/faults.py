"""All the bad rows of a table, gathered by cause, to be reported in one run or skipped."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

import numpy as np

from dcopt.common.tables import Source
from dcopt.common.values import Array
from dcopt.errors import InputError, RowError

T = TypeVar("T")
_MOST_LISTED = 40  # rows or ranges of rows, for one cause


class BadRows:
    """`table` is the given one without the rows whose cells have slipped, and `mask` marks its bad rows."""

    def __init__(self, table: Source) -> None:
        self._causes = [(str(error), table.row_numbers[error.rows]) for error in table.broken]
        whole = ~table.slipped()
        self.table = table if whole.all() else table.take(np.flatnonzero(whole))
        self.mask, self._slipped = np.zeros(len(self.table), bool), int(np.sum(~whole))
        if not whole.any():  # nothing is left to read
            self.settle(skip=False)

    @property
    def count(self) -> int:
        """How many rows are bad, with those that slipped."""
        return self._slipped + int(self.mask.sum())

    def add(self, error: RowError) -> None:
        self._causes.append((str(error), self.table.row_numbers[error.rows]))
        self.mask[error.rows] = True

    def mark(self, rows: Array, name: str, remark: str) -> None:
        """Add the rows of a mask, if there are any."""
        if rows.any():
            self.add(self.table.fault(rows, name, remark))

    @contextmanager
    def collecting(self) -> Iterator[None]:
        try:
            yield
        except RowError as error:
            self.add(error)

    def settle(self, skip: bool) -> list[str]:
        """Raise with every cause; or, when bad rows are to be skipped, give a warning for each."""
        causes = [(message, np.unique(numbers)) for message, numbers in self._causes]
        lines = [message + _others(numbers[1:]) for message, numbers in causes]
        if not lines or (skip and not self.mask.all()):
            return [f"Skipped: {line}" for line in lines]
        if len(lines) > 1:
            rows = np.unique(np.concatenate([numbers for _, numbers in causes])).size
            lines = [f"{self.table.title} has {len(lines)} kinds of fault, in {rows:,} of its rows.", *lines]
        remedy = [] if self.mask.all() else ["To go on without the bad rows, give --skip-bad-rows."]
        raise InputError(("\n  " if len(lines) > 1 else " ").join(lines + remedy))


def _others(numbers: Array) -> str:
    """A sentence that lists rows.

    >>> _others(np.array([3, 5, 6, 7]))
    ' Likewise rows 3, 5-7.'
    """
    if not numbers.size:
        return ""
    runs = np.split(numbers, np.flatnonzero(np.diff(numbers) > 1)[:_MOST_LISTED] + 1)
    listed = ", ".join(f"{run[0]}-{run[-1]}" if run.size > 1 else f"{run[0]}" for run in runs[:_MOST_LISTED])
    more = f" and {runs[-1].size:,} more" if len(runs) > _MOST_LISTED else ""
    return f" Likewise row{'s' * (numbers.size > 1)} {listed}{more}."


@contextmanager
def beside_the_items() -> Iterator[None]:
    """For reading another table along with the item table, whose rows a RowError would be taken to mean."""
    try:
        yield
    except RowError as error:
        raise InputError(str(error)) from None


def from_good_rows(table: Source, make: Callable[[Source], T], skip: bool) -> tuple[T, list[str]]:
    """What `make` gives for a table, and warnings. It is tried again without the rows of each RowError."""
    bad = BadRows(table)
    while True:
        good = np.flatnonzero(~bad.mask)
        if not good.size:
            bad.settle(skip)
        try:
            made = make(bad.table.take(good) if bad.mask.any() else bad.table)
        except RowError as error:
            bad.add(RowError(str(error), good[error.rows]))
        except InputError:
            bad.settle(skip)  # a fault of the whole may follow from the rows that were set aside
            raise
        else:
            return made, bad.settle(skip)
