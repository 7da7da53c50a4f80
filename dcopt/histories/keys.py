"""The date, item and channel of each row, checked."""

from __future__ import annotations

import numpy as np

from dcopt.common.cells import factorize
from dcopt.common.faults import BadRows
from dcopt.common.headers import TOTAL, synonyms
from dcopt.common.tables import Source, repeats
from dcopt.common.values import Array
from dcopt.errors import InputError, choose, hint, keyword
from dcopt.histories.calendar import DAY
from dcopt.histories.form import Form
from dcopt.histories.headings import columns_flag, further
from dcopt.model.model import Model
from dcopt.reading.dates import days_or_fault


def without_totals(table: Source, model: Model, notes: list[str]) -> Source:
    """A pivot table ends in a row of totals, which would pass for an item."""
    if "item" in table.names:
        labels, codes = table.spellings("item")
        totals = [at for at, label in enumerate(labels) if TOTAL.fullmatch(label) and label not in model.items]
        if (rows := np.isin(codes, totals)).any():
            notes.append(table.remark(rows, "item", "this looks like a total, not an item, and is left out"))
            return table.take(np.flatnonzero(~rows))
    return table


def continued(table: Source, timed: bool) -> Source:
    """An export may state an order's date and channel on its first line only. Its number or time tells its lines."""
    marks = [*synonyms("order", table.names), *(name for name in ("name", "order", "id") if name in table.names)]
    mark = next(iter(marks), "date" if timed else None)
    for name in ("date", "channel"):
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
    distinct, rows = np.unique(days[~bad.mask], return_counts=True)
    if distinct.size >= 10:
        gaps = np.diff(distinct) / DAY
        stretch = np.append(0, np.cumsum(gaps > max(180, 20 * np.quantile(gaps, 0.8))))
        sizes = np.bincount(stretch, rows)
        sound = np.flatnonzero(sizes > min(max(2, 0.002 * rows.sum()), sizes.max() - 1))
        if (stray := np.isin(days, distinct[(stretch < sound[0]) | (stretch > sound[-1])])).any():
            bad.mark(stray, "date", f"{days[stray][0]} lies far from all the other dates. Correct it.")
    return days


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
        first, pairs = labels[strange[0]], ",".join(f"{labels[at]}=CHANNEL" for at in strange[:5])
        remark = f"the model has no channel {first!r}. {hint(first, model.channels, 0.8)} Or give --channels {pairs}."
        bad.mark(np.isin(codes, strange), "channel", remark)
    return np.array([targets.get(word, 0) for word in words], np.intp)[same[codes]], same[codes]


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
