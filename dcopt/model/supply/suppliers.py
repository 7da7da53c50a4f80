"""A supplier's terms, those of single rows, and open orders, each as it was given.

Dates and lengths of time stay what they are, since a price list gets its `period` and `today` only from a fit.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from datetime import date
from typing import Any

import numpy as np

from dcopt.common.values import Array, KeepsReadOnly, read_only

Breaks = tuple[tuple[float, float], ...]  # each quantity, rising, with the cost of all units from there on
Entry = float | str | date | Breaks | None  # a number, a length of time in words, ..., or nothing

# The keys of a channel or a row, with their defaults.
ROW_TERMS: dict[str, Any] = {
    "order_every": 1.0,
    "next_order": 0.0,
    "setup_cost": 0.0,
    "price_breaks": (),
    "sells_until": math.inf,
    "salvage": 0.0,
}
SUPPLIER_COLUMNS = ("supplier", "supplier_name", "vendor", "vendor_name")


@dataclass(frozen=True, kw_only=True)
class Supplier:
    """The keys of `[suppliers.NAME]`. The first three fill the empty cells of its rows."""

    lead_time: float | str | None = None
    order_every: float | str | None = None
    next_order: float | date | None = None
    fee: float = 0.0
    free_from: float = math.inf
    min_value: float = 0.0


@dataclass(frozen=True, eq=False)
class Entries(KeepsReadOnly):
    """An array of entries, as the distinct ones and the place of each among them."""

    distinct: tuple[Entry, ...]
    codes: Array

    def __post_init__(self) -> None:
        object.__setattr__(self, "codes", read_only(self.codes, np.intp))

    @classmethod
    def of_numbers(cls, values: Array) -> Entries:
        distinct, codes = np.unique(values, return_inverse=True)
        return cls(tuple(map(float, distinct)), codes.reshape(values.shape))

    def numbers(self, read: Callable[[Any], Any]) -> Array:
        """What `read` gives for each entry."""
        return np.asarray(np.array([read(each) for each in self.distinct], float)[self.codes])

    def listed(self, where: Any = ...) -> list[Entry]:
        return [self.distinct[code] for code in self.codes[where].tolist()]


@dataclass(frozen=True, eq=False)
class OpenOrders(KeepsReadOnly):
    """Purchase orders that are placed and have not come. Arrays have an entry for each."""

    positions: Array  # in the flattened (items, channels)
    quantity: Array
    due: Entries  # a date, or periods from now


def moved_on(entry: Any, periods: int) -> Any:
    """A number of periods from now, as seen so many periods later. A date stays."""
    return entry - periods if isinstance(entry, float) else entry
