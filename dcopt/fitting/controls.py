"""What the planner knew: calendar terms and columns of the history, measured from the period to plan for."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dcopt.common.tables import Source, factorize
from dcopt.common.values import Array
from dcopt.errors import InputError, hint, keyword
from dcopt.fitting.calendar import weekday

CALENDAR: dict[str, Callable[[Array], Array]] = {
    "weekday": weekday,
    "month": lambda days: days.astype("datetime64[M]").astype(int) % 12,
    "quarter": lambda days: days.astype("datetime64[M]").astype(int) % 12 // 3,
    "trend": lambda days: days.astype(float),
}
_MOST_LEVELS = 60


@dataclass(frozen=True)
class _Term:
    values: Array  # for every row of the history: numbers, or the codes of categories
    categorical: bool
    planned: float | None  # its value in the period to plan for, if one is known for all series


class Controls:
    """The chosen controls over a whole history."""

    def __init__(
        self,
        history: Source,
        days: Array,
        past: Array,
        names: Sequence[str],
        period: np.datetime64,
        at: Mapping[str, Any],
    ) -> None:
        self.names = list(dict.fromkeys(keyword(name) for name in names))
        self.averaged: set[str] = set()  # controls with no value for the period, in some series
        given = {keyword(name): value for name, value in at.items()}
        allowed = [
            *CALENDAR,
            *(name for name in history.names if name not in ("date", "item", "channel", "sales", "stock", "in_stock")),
        ]
        for name in self.names:
            if name not in allowed:
                raise InputError(
                    f"{name!r} is no calendar term or further column of {history.title}. {hint(name, allowed)}"
                )
        for name in given:
            if name not in self.names or name in CALENDAR:
                raise InputError(f"--at sets {name!r}, which is not a column among the controls. Add it to --controls.")
        self._terms = {
            name: _calendar(name, days, period) if name in CALENDAR else _column(history, name, past, given.get(name))
            for name in self.names
        }

    def design(self, rows: Array, planned_row: int | None) -> Array:
        """The regressors of one series, which are all zero in the period to plan for."""
        columns = []
        for name, term in self._terms.items():
            values, planned = term.values[rows], term.planned
            if planned is None and planned_row is not None and not np.isnan(term.values[planned_row]):
                planned = term.values[planned_row]
            if planned is None or (term.categorical and planned not in values):
                self.averaged.add(name)
                planned = None
            if term.categorical:
                for level in np.unique(values)[1:]:
                    columns.append(
                        (values == level) - (np.mean(values == level) if planned is None else float(planned == level))
                    )
            else:
                columns.append(values - (values.mean() if planned is None else planned))
        return np.array(columns).reshape(len(columns), rows.size).T


def _calendar(name: str, days: Array, period: np.datetime64) -> _Term:
    values, planned = CALENDAR[name](days), float(CALENDAR[name](np.array([period]))[0])
    return _Term(values, name != "trend", planned)


def _column(history: Source, name: str, past: Array, given: Any) -> _Term:
    text = history.text(name)
    empty = np.array([not cell for cell in text])
    if (empty & past).any():
        raise InputError(
            f"{history.place(int(np.argmax(empty & past)), name)}: the cell is empty. "
            "A control needs a value in every period."
        )
    labels, codes = factorize(cell.casefold() for cell in text)
    # A column of mostly numbers is numeric, and then a word in it is a mistake, not a category.
    if np.mean(np.isfinite(history.numbers(name, strict=False))[past]) > 0.5 or (
        any(c.isdigit() for c in text[0]) and len(labels) > _MOST_LEVELS
    ):
        values = history.numbers(name)
        try:
            planned = None if given is None else float(given)
        except (TypeError, ValueError):
            planned = np.nan
        if np.isinf(values).any() or (planned is not None and not np.isfinite(planned)):
            raise InputError(f"the control {name!r} needs finite numbers, in {history.title} and in --at.")
        low, high = values[past].min(), values[past].max()
        ahead = np.append(values[~past], np.nan if planned is None else planned)
        if (far := np.abs(ahead - (low + high) / 2) > 2 * (high - low)).any():
            raise InputError(
                f"{name} = {ahead[far][0]:g} in the period to plan for is far outside the history's {low:g} to "
                f"{high:g}, so nothing is known of demand there."
            )
        return _Term(values, False, planned)
    if len(labels) > _MOST_LEVELS:
        raise InputError(f"the control {name!r} has {len(labels):,} different words, and the limit is {_MOST_LEVELS}.")
    if given is not None and str(given).strip().casefold() not in labels:
        raise InputError(f"--at: the history never has {name} = {given!r}. {hint(given, labels)}")
    return _Term(
        np.where(empty, np.nan, codes),
        True,
        None if given is None else labels.index(str(given).strip().casefold()),
    )
