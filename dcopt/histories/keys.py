"""The date, item and channel of each row, checked."""

from __future__ import annotations

import difflib
from collections.abc import Iterable

import numpy as np

from dcopt.common.cells import factorize
from dcopt.common.faults import BadRows
from dcopt.common.headers import TOTAL, synonyms
from dcopt.common.tables import Source, repeats
from dcopt.common.values import Array
from dcopt.errors import InputError, choose, hint, keyword
from dcopt.histories.calendar import DAY, distinct_days
from dcopt.histories.form import Form
from dcopt.histories.headings import columns_flag, further, quoted
from dcopt.model.model import Model
from dcopt.reading.dates import days_or_fault

_FEWEST_DATES = 10  # from which a history shows how its dates are spaced
_FEW_ROWS = 3  # that may be slips of the pen
_MOST_HINTED = 20  # values in a suggested flag
_FAR = 180  # days from all other dates, beyond which a date is surely wrong
_LONGEST_PAUSE, _LONGEST_LINES = 10, 25  # years; days of the month that were taken for years span 30


def without_totals(table: Source, model: Model, notes: list[str]) -> Source:
    """A pivot table ends in a row of totals, which would pass for an item."""
    if "item" in table.names:
        labels, codes = table.spellings("item")
        totals = [at for at, label in enumerate(labels) if TOTAL.fullmatch(label) and label not in model.items]
        if (rows := np.isin(codes, totals)).any():
            notes.append(table.remark(rows, "item", "this looks like a total, not an item, and is left out"))
            return table.take(np.flatnonzero(~rows))
    return table


def continued(table: Source, timed: bool, names: Iterable[str] = ("date", "channel")) -> Source:
    """An export may state an order's date and channel on its first line only. Its number or time tells its lines."""
    marks = [*synonyms("order", table.names), *(name for name in ("name", "order", "id") if name in table.names)]
    mark = next(iter(marks), "date" if timed else None)
    for name in names:
        if mark and name in table.names and (empty := table.empty(name)).any():
            order = table.spellings(mark)[1]
            first = np.full(order.max() + 1, len(table))
            np.minimum.at(first, order[~empty], np.flatnonzero(~empty))
            known = empty & (first[order] < len(table)) & ~table.empty(mark)
            rows = np.where(known, first[order], np.arange(len(table)))
            table = table.with_columns({name: table.by_name[name].take(rows)})
    return table


def row_days(bad: BadRows, order: str | None) -> Array:
    days, fault = days_or_fault(bad.table, "date", order)
    if fault:
        bad.add(fault)
    # One mistyped year would stretch the history, and make all its items look dead.
    if (stray := _apart(days, ~bad.mask, least_gap=_FAR)).any():
        bad.mark(stray, "date", f"{days[stray][0]} lies far from all the other dates. Correct it.")
    return days


def doubtful_days(table: Source, days: Array, sold: Array, form: Form, notes: list[str]) -> Array:
    """The rows to leave out because a pause sets them apart. They may be sound, so --missing keeps them."""
    if (stray := _apart(days, sold, least_gap=0)).any():
        fate = "Check it" if form.missing else "The row is left out. To keep it, say what the gap means with --missing"
        notes.append(table.remark(stray, "date", f"{days[stray][0]} lies apart from all the other dates. {fate}"))
    return stray & (form.missing is None)


def _apart(days: Array, among: Array, least_gap: int) -> Array:
    """A few rows at either end, beyond a gap that is much longer than those within the history."""
    distinct, rows = distinct_days(days[among])
    if distinct.size < _FEWEST_DATES:
        return np.zeros(days.size, bool)
    gaps = np.diff(distinct) / DAY
    # The longest gaps may all be those of strays. And with few dates, chance makes gaps more unequal.
    ordinary = np.sort(gaps)[-1 - min(_FEW_ROWS, gaps.size // 4)] * (2 + 40 / gaps.size)
    stretch = np.append(0, np.cumsum(gaps > max(least_gap, ordinary)))
    sizes = np.bincount(stretch, rows)
    sound = np.flatnonzero(sizes > min(max(_FEW_ROWS, 0.002 * rows.sum()), sizes.max() - 1))
    within = distinct[(stretch >= sound[0]) & (stretch <= sound[-1])]
    return np.asarray(among & ((days < within[0]) | (days > within[-1])))


def check_span(title: str, days: Array, *, lines: bool) -> None:
    """Refuse distinct, sorted days that no shop's sales could have, as when days were taken for years."""
    years = np.diff(days) / DAY / 365.25
    if years.max(initial=0) > _LONGEST_PAUSE:
        at = int(np.argmax(years))
        cause = f"with none between {days[at]} and {days[at + 1]}"
    elif lines and years.sum() > _LONGEST_LINES:
        cause = f"which is over {_LONGEST_LINES} years of order lines"
    else:
        return
    raise InputError(
        f"{title} has dates from {days[0]} to {days[-1]}, {cause}. Correct them, or remove the old rows. A spreadsheet "
        "may have taken days for years."
    )


def row_channels(bad: BadRows, model: Model, form: Form, notes: list[str]) -> tuple[Array, Array]:
    """Each row's channel in the model, and its channel as the file has it, of which several may share one."""
    table, targets = bad.table, {keyword(name): at for at, name in enumerate(model.channels)}
    if "channel" not in table.names:
        return np.zeros(len(table), np.intp), np.zeros(len(table), np.intp)
    labels, codes = table.spellings("channel")
    words, same = factorize(map(keyword, labels))
    for value, channel in (form.channels or {}).items():
        name = choose(f"the channel of {value!r} in --channels", channel, model.channels)
        targets[keyword(str(value))] = model.channels.index(name)
        if keyword(str(value)) not in words:
            advice = hint(value, filter(None, labels))
            notes.append(f"--channels names {value!r}, which no row of {table.title} has. {advice}")
    with bad.collecting():
        table.coded_labels("channel")
    if strange := [at for at, label in enumerate(labels) if label and keyword(label) not in targets]:
        first = labels[strange[0]]
        pairs = quoted(",".join(f"{labels[at]}={_nearest(labels[at], model)}" for at in strange[:_MOST_HINTED]))
        remark = (
            f"the model has no channel {first!r}. {hint(first, model.channels, 0.8)} Or give each value its channel, "
            f"as in --channels {pairs}."
        )
        bad.mark(np.isin(codes, strange), "channel", remark)
    return np.array([targets.get(word, 0) for word in words], np.intp)[same[codes]], same[codes]


def _nearest(label: str, model: Model) -> str:
    return difflib.get_close_matches(label.casefold(), model.channels, 1, cutoff=0)[0]


def same_day(series: Array, days: Array, among: Array) -> Array:
    """Those rows of a mask whose series and day an earlier one has too."""
    twice = np.zeros(series.size, bool)
    twice[among] = repeats(series[among] * 2**22 + days[among].astype(int))
    return twice


def refuse_repeats(bad: BadRows, twice: Array, series: Array, days: Array, form: Form, remedy: str) -> None:
    """A few repeats are bad rows. Many are the form of the table, and skipping them would lose much of its sales."""
    table, again = bad.table, int(np.argmax(twice))
    first = int(np.argmax((series == series[again]) & (days == days[again]) & ~bad.mask))
    many = twice.sum() > max(2, 0.05 * twice.size)
    for name in further(table, form)[:20] if many else ():
        labels, codes = table.spellings(name)
        few = len(labels) <= max(twice.size / 3, 2) and not any("." in label for label in labels)
        if few and not same_day(series * len(labels) + codes, days, ~bad.mask).any():
            parts = [table.header(each) for each in dict.fromkeys([name, *synonyms("item", table.names)])]
            remedy += f" If {parts[0]!r} is part of the key, give {columns_flag('item', *parts)}."
            break
    what = f"item {table.text('item')[again]!r}" if "item" in table.names else "the channel"
    error = table.fault(
        twice, "date", f"{what} has the date {days[again]} in row {table.row_numbers[first]} too. {remedy}"
    )
    if many:
        raise InputError(str(error))
    bad.add(error)
