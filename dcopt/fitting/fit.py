"""`fit`: a model from a history and a price list, in files or in memory."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from datetime import date
from typing import Any

from dcopt.common.tables import Frame
from dcopt.errors import InputError
from dcopt.fitting.history import History, read_history
from dcopt.fitting.result import Fit, fit_history
from dcopt.model.model import Model
from dcopt.reading.dates import read_dates
from dcopt.reading.options import PathLike, Reading


def fit(
    history: Any,
    model: PathLike | Model | Mapping[str, Any],
    *,
    controls: Sequence[str] | None = None,
    period: str | date | None = None,
    at: Mapping[str, Any] | None = None,
    confidence: float = 0.95,
    columns: Mapping[str, str] | None = None,
    decimal: str | None = None,
    dates: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Fit:
    """Estimate base demand and stock effects from a history, by censored maximum likelihood.

    history: a CSV or xlsx file, or a DataFrame.
    model: a price list, as a file, as the keys of one, or as a model whose demand is to be replaced.
    controls: "weekday", "month", "quarter", "trend" or columns. Daily data get "weekday" by default.
    period, at: the date to plan for, by default the next, and the values of control columns on it.
    dates: "day-first", "month-first" or "year-first". The other options are those of `load`.
    """
    reading = Reading(columns, decimal, dates, encoding, sheet)
    return fit_read(read_history(history, model, reading), reading, controls, period, at or {}, confidence)


def fit_read(
    history: History,
    reading: Reading,
    controls: Sequence[str] | None,
    period: str | date | None,
    at: Mapping[str, Any],
    confidence: float,
) -> Fit:
    day = None
    if period is not None:
        try:
            day = read_dates(Frame({"period": [period]}, "period"), "period", reading.dates)[0]
        except InputError:
            raise InputError(
                f"period must be a date that reads in one way only, such as 2025-04-30, not {period!r}."
            ) from None
    return fit_history(history, controls.split(",") if isinstance(controls, str) else controls, day, at, confidence)
