"""`fit`: a model from a history and a price list, in files or in memory."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import date
from typing import Any

from dcopt.common.tables import Frame
from dcopt.errors import InputError
from dcopt.files.models import read_open_orders
from dcopt.fitting.result import Fit, fit_history
from dcopt.histories.form import Form
from dcopt.histories.history import History
from dcopt.histories.read import read_history
from dcopt.model.model import Model
from dcopt.model.supply.open_orders import with_open_orders
from dcopt.reading.dates import read_dates
from dcopt.reading.options import PathLike, Reading, as_path


def fit(
    history: Any,
    model: PathLike | Model | Mapping[str, Any],
    *,
    controls: Sequence[str] | None = None,
    period: str | date | None = None,
    at: Mapping[str, Any] | None = None,
    confidence: float = 0.95,
    columns: Mapping[str, str | Sequence[str]] | None = None,
    decimal: str | None = None,
    dates: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    every: str | None = None,
    missing: str | None = None,
    channels: Mapping[str, str] | None = None,
    stock: Any = None,
    in_stock: Any = None,
    stock_at: str | None = None,
    open_orders: Any = None,
    skip_bad_rows: bool = False,
) -> Fit:
    """Estimate demand as it is now, and stock effects, from a history. A sell-out counts as demand of at least that.

    history: a CSV, xlsx or parquet file, a list or a folder of them, or a pandas, Polars or Arrow table.
    model: a price list, as a file, as the keys of one, or as a model whose demand is to be replaced.
    controls: "weekday", "month", "quarter", "trend" or columns. Daily data get "weekday" by default.
    period, at: the date to plan for, by default the next, and the values of control columns from then on.
    every: "day", "week", "month" or "N days", to sum rows such as order lines into periods.
    missing: "zero" or "unknown", for a period with no row.
    channels: the model's channel for each value in the history.
    stock, in_stock: further files or tables, if the history does not hold these.
    stock_at: "start" or "end", for when in a period stock was counted.
    open_orders: a file or a table of open purchase orders, with item, quantity, due and perhaps channel.
    dates: "day-first", "month-first" or "year-first".
    confidence: of the intervals of the stock effects, as a share.
    columns, decimal, encoding, sheet, skip_bad_rows: as in `load`.

    >>> import dcopt, pandas as pd
    >>> sales = pd.DataFrame({"date": pd.date_range("2026-01-05", periods=12, freq="7D"), "sales": [8, 12] * 6})
    >>> prices = {"discount": 0.99, "channels": {"shop": {"price": 10, "cost": 6, "unmet": "lost"}}}
    >>> dcopt.fit(sales, prices).model.demand.mean.round()
    array([[10.]])
    """
    reading = Reading(columns, decimal, dates, encoding, sheet, skip_bad_rows)
    past = read_history(history, model, reading, Form(every, missing, channels, stock_at, stock, in_stock, controls))
    return fit_read(past, reading, controls, period, at or {}, confidence, open_orders)


def fit_read(
    history: History,
    reading: Reading,
    controls: Sequence[str] | None,
    period: str | date | None,
    at: Mapping[str, Any],
    confidence: float,
    open_orders: Any = None,
) -> Fit:
    if open_orders is not None:
        table = (
            read_open_orders(as_path(open_orders), reading)
            if isinstance(open_orders, str | os.PathLike)
            else open_orders
        )
        history = replace(history, prices=with_open_orders(history.prices, table, dated_later=True))
    day = None
    if period is not None:
        try:
            day = read_dates(Frame({"period": [period]}, "period"), "period", reading.dates)[0]
        except InputError:
            raise InputError(
                f"period must be a date that reads in one way only, such as 2025-04-30, not {period!r}."
            ) from None
    return fit_history(history, controls, day, at, confidence)
