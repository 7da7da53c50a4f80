"""`backtest`: the last periods of a history, played again."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from dcopt.backtesting.replay import Record, as_it_was, demand_met, replay
from dcopt.backtesting.result import Backtest, books_of
from dcopt.common.values import Frozen, count, number, read_only
from dcopt.errors import InputError
from dcopt.histories.form import Form
from dcopt.histories.history import History
from dcopt.histories.read import read_history
from dcopt.model.model import Model
from dcopt.reading.options import PathLike, Reading
from dcopt.solving.effort import Effort

_PERIODS = 26
_FEWEST_TO_FIT = 2


def backtest(
    history: Any,
    model: PathLike | Model | Mapping[str, Any],
    *,
    periods: int | None = None,
    cover: float | None = None,
    controls: Sequence[str] | None = None,
    every: str | None = None,
    missing: str | None = None,
    channels: Mapping[str, str] | None = None,
    stock: Any = None,
    in_stock: Any = None,
    stock_at: str | None = None,
    columns: Mapping[str, str | Sequence[str]] | None = None,
    decimal: str | None = None,
    dates: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    skip_bad_rows: bool = False,
    time_limit: float | None = None,
    mip_gap: float = Effort.mip_gap,
) -> Backtest:
    """Replay the last periods: in each, fit on the past alone, order, and meet the recorded sales.

    periods: how many; by default 26, or half of a shorter history.
    cover: the periods of mean sales, beyond the lead time, that the rule "cover" orders up to; by default 2, or 1
        if leftovers are worthless.
    time_limit, mip_gap: as in `solve`. The periods share the time; fitting is never cut short.
    history, model, controls, every, missing, channels, stock, in_stock, stock_at, dates: as in `fit`.
    columns, decimal, encoding, sheet, skip_bad_rows: as in `load`.

    >>> import dcopt, pandas as pd
    >>> sales = pd.DataFrame({"date": pd.date_range("2026-01-05", periods=12, freq="7D"), "sales": [8, 12] * 6})
    >>> prices = {"discount": 0.99, "channels": {"shop": {"price": 10, "cost": 6, "holding": 1, "unmet": "lost"}}}
    >>> dcopt.backtest(sales, prices, periods=2).orders["cover"].shape
    (2, 1, 1)
    """
    effort = Effort.of(time_limit, mip_gap, None, False)
    form = Form(every, missing, channels, stock_at, stock, in_stock, controls)
    past = read_history(history, model, Reading(columns, decimal, dates, encoding, sheet, skip_bad_rows), form)
    return backtest_read(past, controls, effort, periods, cover)


def backtest_read(
    history: History,
    controls: Sequence[str] | None,
    effort: Effort,
    periods: int | None = None,
    cover: float | None = None,
) -> Backtest:
    model, most = history.model, len(history) - _FEWEST_TO_FIT
    periods = max(min(_PERIODS, len(history) // 2), 1) if periods is None else count("periods", periods)
    if periods > most:
        raise InputError(
            f"{history.title} has {len(history):,} periods, and the first fit needs {_FEWEST_TO_FIT} of them, so "
            f"{periods:,} cannot be replayed." + f" Give --periods {most} or fewer." * (most > 0)
        )
    cover = (2.0 if model.discount else 1.0) if cover is None else number("cover", cover, 0)
    first = len(history) - periods
    records, unproved = replay(history, first, controls, cover, effort)
    if (actual := as_it_was(history, first)) is not None:
        records["actual"] = actual
    demand = demand_met(history, first)
    warnings = [*model.warnings, *history.warnings, *_cautions(history, first, shown=actual is not None)]
    if unproved:
        warnings.append(f"dcopt's plan was not proved optimal in {unproved:,} of the periods.")
    return Backtest(
        model=model,
        dates=tuple(map(str, history.dates[first:])),
        cover=cover,
        orders=Frozen({name: read_only(record.orders) for name, record in records.items()}),
        _books={name: books_of(model, _while_open(record, history, first), demand) for name, record in records.items()},
        warnings=tuple(warnings),
    )


def _while_open(record: Record, history: History, first: int) -> Record:
    """No policy could foresee a closure outside the weekly rhythm, and no fit counts one, so it costs nothing."""
    return replace(record, left=record.left * ~(history.shut & ~history.closed)[first:, None, None])


def _cautions(history: History, first: int, *, shown: bool) -> Iterator[str]:
    model, periods = history.model, len(history) - first
    if (sold_out := history.sold_out[:, first:]).any():
        share = sold_out.sum() / np.sum(~np.isnan(history.sales[:, first:]))
        yield f"{share:.1%} of the replayed sales figures are sell-outs, which hide some demand."
    if shut := int(np.sum((history.shut & ~history.closed)[first:])):
        yield f"The shop is taken as closed in {shut:,} of the replayed periods, and stock costs nothing in those."
    if not shown and not np.isnan(history.closing_stock).all():
        yield "Stock is not recorded for everything that sold, so what the shop really did is not shown."
    if model.constraints:
        yield f"Only dcopt keeps to the constraints ({', '.join(model.constraints)}). The rules know none of them."
    if periods < 4 * (delay := int(model.delay.max())):
        yield (
            f"With a lead time of {delay}, the first {min(delay, periods)} of the {periods} periods are the same under "
            "every policy. Replay more periods to tell them apart."
        )
