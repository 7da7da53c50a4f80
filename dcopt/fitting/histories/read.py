"""From a file or a table, and a price list, to a history."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from dcopt.common.tables import factorize
from dcopt.fitting.histories.calendar import rhythm
from dcopt.fitting.histories.form import Form
from dcopt.fitting.histories.history import Control, History
from dcopt.fitting.history import read_history as read_rows
from dcopt.model.model import Model
from dcopt.reading.options import PathLike, Reading


def read_history(history: Any, model: PathLike | Model | Mapping[str, Any], reading: Reading, form: Form) -> History:
    """The history in a file or a table, matched to a price list."""
    rows = read_rows(history, model, reading)
    positions, days = np.array(sorted(rows.series)), np.unique(rows.days[rows.past])
    calendar = rhythm(days, np.diff(days).astype(int))
    period, known = calendar.index(rows.days, nearest=True), np.isin(rows.positions, positions)
    periods = period[rows.past].max() + 1

    def dense(values: Any) -> Any:
        cells = np.full((positions.size, period.max() + 1), np.nan)
        cells[np.searchsorted(positions, rows.positions[known]), period[known]] = values[known]
        return cells

    def control(name: str) -> Control:
        if np.isfinite(numbers := rows.table.numbers(name, strict=False)).mean() > 0.5:
            return Control(dense(numbers), None)
        labels, codes = factorize(cell.casefold() for cell in rows.table.text(name))
        return Control(dense(codes), tuple(labels))

    further = set(rows.table.names) - {"date", "item", "channel", "sales", "stock", "in_stock"}
    return History(
        rows.table.title,
        rows.model,
        rows.model.on_hand != 0,
        positions,
        calendar,
        dense(rows.sales)[:, :periods],
        dense(rows.stock)[:, :periods],
        dense(rows.sold_out)[:, :periods] == 1 if "in_stock" in rows.table.names else None,
        missing=form.missing,
        stock_at=form.stock_at,
        controls={name: partial(control, name) for name in further},
        planned=None if rows.past.all() else int(period[~rows.past].min()),
    )
