"""What the planner knew: calendar terms and columns of the history, in the past and in the periods to plan for."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dcopt.common.values import Array
from dcopt.errors import InputError, hint, keyword
from dcopt.histories.calendar import weekday
from dcopt.histories.history import History

CALENDAR: dict[str, Callable[[Array], Array]] = {
    "weekday": weekday,
    "month": lambda days: days.astype("datetime64[M]").astype(int) % 12,
    "quarter": lambda days: days.astype("datetime64[M]").astype(int) % 12 // 3,
    "trend": lambda days: days.astype(float),
}
_FEWEST_CLOSED = 2  # periods
_MOST_LEVERAGE = 2  # the variance of a regression's mean in a period ahead, over that of one period's demand


@dataclass(frozen=True)
class _Term:
    past: Array  # (series, periods): numbers, or the codes of categories; NaN where there is no row
    ahead: Array
    categorical: bool


class Controls:
    """The chosen controls over a whole history, and in the `periods` ahead, which are given by their numbers.

    A column's value far outside its history is refused, or if not `strict`, taken as unknown.
    """

    def __init__(
        self, history: History, names: Sequence[str] | None, periods: Array, at: Mapping[str, Any], *, strict: bool
    ) -> None:
        if names is None:
            names = ["weekday"] if history.period == "day" and len(history) > 1 else []
        self.names = list(dict.fromkeys(map(keyword, names.split(",") if isinstance(names, str) else names)))
        self.averaged: set[str] = set()  # controls with no value for some period ahead, in some series
        given, allowed = {keyword(name): value for name, value in at.items()}, [*CALENDAR, *history.controls]
        for name in self.names:
            if name not in allowed:
                raise InputError(
                    f"{name!r} is no calendar term or further column of {history.title}. {hint(name, allowed)}"
                )
        for name in given:
            if name not in self.names or name in CALENDAR:
                raise InputError(f"--at sets {name!r}, which is not a column among the controls. Add it to --controls.")
        self._periods = len(history), periods.size
        self._terms = {
            name: _calendar(history, name, periods)
            if name in CALENDAR
            else _column(history, name, periods, given.get(name), strict)
            for name in self.names
        }

    @property
    def plain(self) -> bool:
        """Whether the forecast allows for all of them by itself."""
        return set(self.names) <= {"weekday"}

    def closing(self, history: History) -> Array:
        """(periods ahead, series): where a control has a value, such as a holiday, at which nothing has ever sold."""
        selling, idle = history.sales > 0, (history.sales == 0) & ~history.sold_out
        found = np.zeros((self._periods[1], len(selling)), bool)
        for term in (term for name, term in self._terms.items() if name != "weekday"):  # the forecast knows those
            for period, values in enumerate(term.ahead.T):
                alike = term.past == values[:, None]
                found[period] |= (np.sum(alike & idle, axis=1) >= _FEWEST_CLOSED) & ~np.any(alike & selling, axis=1)
        return found

    def design(self, series: int, kept: Array, needed: Array) -> Array:
        """One series' regressors in the `kept` periods, and then in those ahead, of which some are `needed`.

        The mean stands in for an unknown value of the past. One that lies ahead is NaN.
        """
        columns, seen = [], int(kept.sum())
        for name, term in self._terms.items():
            values = np.append(term.past[series, kept], term.ahead[series])
            levels = np.unique(values[:seen][~np.isnan(values[:seen])])
            known = np.isin(values, levels) if term.categorical or levels.size < 2 else ~np.isnan(values)
            if not known[seen:][needed].all():
                self.averaged.add(name)
            for column in [values == level for level in levels[1:]] if term.categorical else [values][: levels.size]:
                stand_in = np.where(np.arange(values.size) < seen, np.mean(column[:seen], where=known[:seen]), np.nan)
                columns.append(np.where(known, column, stand_in))
        return np.array(columns).reshape(len(columns), seen + self._periods[1]).T


def completed(design: Array, periods: int) -> Array:
    """Each unknown value after the first `periods` becomes what the known columns predict of it.

    Its plain mean could be a mix that never occurred, such as an average month at the end of a trend, and a regression
    knows nothing of demand there.
    """
    design, scores = design.copy(), _standardised(design, periods)
    for row, score in zip(design[periods:], scores[periods:], strict=True):
        if (unknown := np.isnan(row)).any():
            row[unknown] = _weights(scores[:periods, ~unknown], score[~unknown]) @ design[:periods, unknown]
    return design


def out_of_reach(design: Array, periods: int, needed: Array) -> bool:
    """Whether a regression on the first `periods` would say less of a `needed` later one than any single period does.

    So it is with a trend beside the months of less than a year: each value has been seen, but never the two together.
    """
    scores = _standardised(design, periods)
    known = ((scores[:periods, ~np.isnan(row)], row[~np.isnan(row)]) for row in scores[periods:][needed])
    return any(np.sum(_weights(*each) ** 2) > _MOST_LEVERAGE for each in known)


def _standardised(design: Array, periods: int) -> Array:
    spans = np.ptp(design[:periods], axis=0)
    return np.asarray((design - design[:periods].mean(axis=0)) / np.where(spans > 0, spans, np.inf))


def _weights(past: Array, row: Array) -> Array:
    """The weight of each past period in what least squares predicts at this row. Columns are centred."""
    return np.asarray(1 / len(past) + np.linalg.lstsq(past.T, row, rcond=1e-6)[0])


def _calendar(history: History, name: str, periods: Array) -> _Term:
    past, ahead = (
        np.broadcast_to(CALENDAR[name](days).astype(float), (history.positions.size, days.size))
        for days in (history.dates, history.calendar.dates(periods))
    )
    return _Term(past, ahead, name != "trend")


def _column(history: History, name: str, periods: Array, given: Any, strict: bool) -> _Term:
    values, labels = history.controls[name]()
    past, listed = values[:, : len(history)], (periods >= 0) & (periods < values.shape[1])
    ahead = np.where(listed, values[:, periods * listed], np.nan)
    if given is not None:
        ahead[:, 0] = np.nan
        ahead[np.isnan(ahead)] = _number(name, given) if labels is None else _code(name, given, labels)
    if labels is not None:
        return _Term(past, ahead, True)
    if np.isinf(values).any():
        raise InputError(f"the control {name!r} needs finite numbers in {history.title}.")
    low, high = np.fmin.reduce(past, axis=None), np.fmax.reduce(past, axis=None)
    if (far := np.abs(ahead - (low + high) / 2) > 2 * (high - low)).any() and strict:
        raise InputError(
            f"{name} = {ahead[far][0]:g} in the period to plan for is far outside the history's {low:g} to "
            f"{high:g}, so nothing is known of demand there."
        )
    return _Term(past, np.where(far, np.nan, ahead), False)


def _number(name: str, given: Any) -> float:
    try:
        value = float(given)
    except (TypeError, ValueError):
        value = np.nan
    if not np.isfinite(value):
        raise InputError(f"--at: the control {name!r} needs finite numbers, not {given!r}.")
    return value


def _code(name: str, given: Any, labels: tuple[str, ...]) -> int:
    if (word := str(given).strip().casefold()) not in labels:
        raise InputError(f"--at: the history never has {name} = {given!r}. {hint(given, labels)}")
    return labels.index(word)
