"""What the planner knew: calendar terms and columns of the history, in the past and in the periods to plan for."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from dcopt.common.values import Array
from dcopt.errors import InputError, hint, keyword
from dcopt.fitting.forecasting.smoothing import average, in_blocks, ratio, residuals
from dcopt.histories.calendar import DAY, weekday
from dcopt.histories.history import History

CALENDAR: dict[str, Callable[[Array], Array]] = {
    "weekday": weekday,
    "month": lambda days: days.astype("datetime64[M]").astype(int) % 12,
    "quarter": lambda days: days.astype("datetime64[M]").astype(int) % 12 // 3,
    "trend": lambda days: (days - days[0]) / (np.ptp(days) + DAY),
}
_FEWEST_CLOSED = 2  # periods
_ABOVE_ZERO = 0.05  # of a series' mean, added before a logarithm is taken


class _Term(NamedTuple):
    values: Array  # (periods and periods ahead, series): numbers, or the codes of categories; NaN where unknown
    levels: Array | None = None  # the categories that get a column: all of the past but the most common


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
        given, allowed = {keyword(name): value for name, value in at.items()}, [*CALENDAR, *history.controls]
        for name in self.names:
            if name not in allowed:
                raise InputError(
                    f"{name!r} is no calendar term or further column of {history.title}. {hint(name, allowed)}"
                )
        for name in given:
            if name not in self.names or name in CALENDAR:
                raise InputError(f"--at sets {name!r}, which is not a column among the controls. Add it to --controls.")
        self._past, self.weekly = len(history), "weekday" in self.names and history.period == "day"
        days = history.calendar.dates(np.append(np.arange(len(history)), periods))
        self._length = days.size
        self._terms: dict[str, _Term] = {}
        for name in sorted(self.names, key="weekday".__eq__):  # which comes last, as the forecast has its own factors
            values = _calendar(history, name, days) if name in CALENDAR else None
            self._terms[name] = values or _column(history, name, periods, given.get(name), strict)
        self.lacking = {name: np.isnan(term.values[self._past :]) for name, term in self._terms.items()}
        self._complete()
        self.size = self.columns(np.arange(1)).shape[1]
        self.nuisance = self.columns(np.arange(1), ["weekday"]).shape[1] if "weekday" in self._terms else 0

    def _complete(self) -> None:
        """An unknown number becomes what the complete controls predict of it, such as its mean for that weekday."""
        terms, past = self._terms, np.arange(self._length)[:, None] < self._past
        complete = [name for name, term in terms.items() if not np.isnan(term.values).any()]

        def completed(values: Array, series: Array) -> Array:
            known = ~np.isnan(values[:, 0]) & past
            left = residuals(np.nan_to_num(values), self.columns(series, complete), known)
            return np.where(np.isnan(values), -left, values)

        alike = defaultdict(list)  # those with the same gaps share one regression
        for name, term in terms.items():
            if term.levels is None and name not in complete:
                alike[np.isnan(term.values).tobytes()].append(name)
        for names in alike.values():
            values = np.stack([terms[name].values for name in names], axis=1)
            values = in_blocks(completed, values, np.arange(values.shape[2]))
            terms.update(zip(names, map(_Term, values.swapaxes(0, 1)), strict=True))

    def columns(self, series: Array, names: Sequence[str] | None = None, precision: type = float) -> Array:
        """(periods and periods ahead, columns, series). An unknown category is a mix of those of the past."""
        columns: list[Array] = [np.zeros((self._length, 0, series.size), precision)]
        for term in map(self._terms.__getitem__, self._terms if names is None else names):
            values = np.ascontiguousarray(term.values[:, None, series])
            dummies = values if term.levels is None else values == term.levels[:, None]
            if (unknown := np.isnan(values)).any():
                dummies = np.where(unknown, average(dummies, ~unknown), dummies)
            columns.append(dummies)
        return np.concatenate(columns, axis=1, dtype=precision)

    def closing(self, history: History) -> Array:
        """(periods ahead, series): where a control has a value, such as a holiday, at which nothing has ever sold."""
        selling, idle = history.sales.T > 0, (history.sales.T == 0) & ~history.sold_out.T
        found = np.zeros((self._length - self._past, selling.shape[1]), bool)
        for term in (term for name, term in self._terms.items() if name != "weekday"):
            for period, values in enumerate(term.values[self._past :]):
                alike = term.values[: self._past] == values
                found[period] |= (np.sum(alike & idle, axis=0) >= _FEWEST_CLOSED) & ~np.any(alike & selling, axis=0)
        return found

    def occasions(self) -> Iterator[Array]:
        """Masks of the past periods in which a column of the history was well above its mean, or well below."""
        for past in (term.values[: self._past] for name, term in self._terms.items() if name not in CALENDAR):
            gaps = past - _mean(past)
            yield from (side * gaps > np.sqrt(_mean(gaps**2)) + 1e-9 for side in (1, -1))


def _mean(past: Array) -> Array:
    known = ~np.isnan(past)
    return average(np.where(known, past, 0), known)


def _categories(values: Array, past: int) -> _Term:
    """One that the past lacks is unknown."""
    levels, times = np.unique(values[:past][~np.isnan(values[:past])], return_counts=True)
    return _Term(np.where(np.isin(values, levels), values, np.nan), levels[np.argsort(-times, kind="stable")[1:]])


def _numbers(values: Array, sales: Array) -> _Term:
    """On a scale that suits all series: as a share of the range, or of the series' own mean if all are positive.

    Amounts, such as a price or a forecast, enter by their logarithm if sales follow that more closely.
    """
    past = values[: len(sales)]
    low, high = np.fmin.reduce(past, axis=None), np.fmax.reduce(past, axis=None)
    if not high > low:
        return _Term(np.where(values == low, 0, np.nan))
    shares = values / np.where((mean := _mean(past)) > 0, mean, high - low)
    plain = shares if low > 0 else values / (high - low)
    if low < 0 or not np.any((past > low) & (past < high)):
        return _Term(plain)
    logs = np.log(np.maximum(shares, 0) + _ABOVE_ZERO * (low == 0) + 1e-9)
    sold = np.maximum(sales, 0)
    target = np.log(sold + _ABOVE_ZERO * _mean(sold) + 1e-9)

    def explained(column: Array) -> float:
        both = column[: len(sales)] + 0 * target, target + 0 * past
        one, other = (np.nan_to_num(each - _mean(each)) for each in both)
        return float(ratio(np.sum(one * other, axis=0) ** 2, np.sum(one**2, axis=0) + 1e-9).sum())

    return _Term(max(plain, logs, key=explained))


def _calendar(history: History, name: str, days: Array) -> _Term:
    values = CALENDAR[name](days).astype(float)[:, None]
    term = _Term(values) if name == "trend" else _categories(values, len(history))
    return term._replace(values=np.broadcast_to(term.values, (days.size, history.positions.size)))


def _column(history: History, name: str, periods: Array, given: Any, strict: bool) -> _Term:
    values, labels = history.controls[name]()
    past, listed = values[:, : len(history)], (periods >= 0) & (periods < values.shape[1])
    ahead = np.where(listed, values[:, periods * listed], np.nan)
    if given is not None:
        ahead[:, 0] = np.nan
        ahead[np.isnan(ahead)] = _number(name, given) if labels is None else _code(name, given, labels)
    if labels is not None:
        return _categories(np.vstack([past.T, ahead.T]), len(history))
    if np.isinf(values).any():
        raise InputError(f"the control {name!r} needs finite numbers in {history.title}.")
    low, high = np.fmin.reduce(past, axis=None), np.fmax.reduce(past, axis=None)
    if (far := np.abs(ahead - (low + high) / 2) > 2 * (high - low)).any() and strict:
        raise InputError(
            f"{name} = {ahead[far][0]:g} in the period to plan for is far outside the history's {low:g} to "
            f"{high:g}, so nothing is known of demand there."
        )
    return _numbers(np.vstack([past.T, np.where(far, np.nan, ahead).T]), history.sales.T)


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
