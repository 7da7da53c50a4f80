"""The books of a replay."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from dcopt.backtesting.replay import Record
from dcopt.backtesting.rules import PERCENTILE, RECENT
from dcopt.common.display import Block, Result, Table, amount, records
from dcopt.common.values import Array
from dcopt.model.catalogue import at_source, has_fees, has_terms
from dcopt.model.model import Model
from dcopt.model.sharing.serving import at_landed_cost
from dcopt.model.supply import tariff


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Backtest(Result):
    """What each policy would have earned, from `backtest`. `rows` has each policy's totals.

    model: the price list.
    dates: the periods that were replayed.
    cover: the periods of mean sales that the rule "cover" ordered up to.
    orders: by policy, in units, shaped (periods, items, channels).
    caveat: what a replay cannot show, in words.

    >>> import dcopt, pandas as pd
    >>> sales = pd.DataFrame({"date": pd.date_range("2026-01-05", periods=12, freq="7D"), "sales": [8, 12] * 6})
    >>> prices = {"discount": 0.99, "channels": {"shop": {"price": 10, "cost": 6, "holding": 1, "unmet": "lost"}}}
    >>> dcopt.backtest(sales, prices, periods=1).dates
    ('2026-03-23',)
    """

    model: Model
    dates: tuple[str, ...]
    cover: float
    orders: Mapping[str, Array]
    _books: Mapping[str, Table]
    warnings: tuple[str, ...] = ()

    @property
    def by_period(self) -> list[dict[str, Any]]:
        """One row for each policy and date, summed over the items."""
        return [
            {"policy": name, **row}
            for name, books in self._books.items()
            for row in records({"date": self.dates, **books})
        ]

    @property
    def caveat(self) -> str:
        return (
            "Recorded sales understate demand after a sell-out, so no policy gets credit for what the shop did not "
            "sell. They also stay the same whatever is on show, so a replay cannot confirm a stock effect."
        )

    def _heading(self) -> str:
        return f"Backtest from {self.dates[0]} to {self.dates[-1]}, by {self.model.period}"

    def _table(self) -> Table:
        def totals(key: str) -> Array:
            return np.array([books[key].sum() for books in self._books.values()])

        sales = totals("demand")
        return {
            "policy": list(self._books),
            **{key: totals(key) for key in ("profit", "holding", *["fees"] * has_fees(self.model), "units_lost")},
            "fill_rate": 1 - totals("short") / np.where(sales > 0, sales, 1),
            "mean_stock": totals("stock") / len(self.dates),
        }

    def _summary(self) -> dict[str, Any]:
        return {"periods": len(self.dates)} | {key: getattr(self, key) for key in ("cover", "caveat", "by_period")}

    def _blocks(self) -> list[Block]:
        recent = f"the last {RECENT} {'weeks' if self.model.period in ('day', 'week') else 'periods'}"
        terms = ", order days and minimum values" * has_terms(self.model)
        rules = (
            f"The rule 'percentile' orders up to the {PERCENTILE}th percentile of sales in {recent}, and 'cover' to "
            f"{amount(self.cover)} times their mean, each allowing for the lead time{terms}."
        )
        actual = " 'actual' is what the shop held; its lost sales were never recorded." * ("actual" in self._books)
        return [self._table(), rules + actual, self.caveat]


def books_of(model: Model, record: Record, demand: Array) -> Table:
    """Each period's totals. Stock is valued at cost, and a leftover loses 1 − discount of that in each period."""
    model = at_landed_cost(model)
    left, lost = np.maximum(record.left, 0), record.short * ~model.backorder
    unmet = lost + np.maximum(-record.left, 0)
    entries = {
        "profit": model.margin * demand - model.underage * unmet - model.overage * left,
        "holding": model.holding * left,
        "units_lost": lost,
        "demand": demand,
        "short": record.short,
        "stock": left,
        "ordered": record.orders * (model.supplied_by < 0),
    }
    if np.any(model.ships_from >= 0):  # a shipped unit costs what its source paid
        entries["profit"] -= record.shipped * (model.ship_cost + at_source(model.cost, model.ships_from) - model.cost)
    if has_fees(model):
        entries["fees"] = tariff.fees_paid(model, record.orders)
        entries["profit"] += record.orders * tariff.unit_savings(model, record.orders) - entries["fees"]
    return {key: values.sum(axis=(1, 2)) for key, values in entries.items()}
