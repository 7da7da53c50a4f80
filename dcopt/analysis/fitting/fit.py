"""A model from a history and a price list."""

from __future__ import annotations

import logging
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from dcopt.analysis.fitting.controls import Controls, is_daily, next_period
from dcopt.analysis.fitting.estimation import Estimate, estimate
from dcopt.analysis.fitting.history import History
from dcopt.analysis.fitting.shapes import Series
from dcopt.errors import InputError, SolverError
from dcopt.model.build import assemble
from dcopt.model.display import Block, Result, Table, records, table_of
from dcopt.model.model import Model
from dcopt.model.values import Array, chance

log = logging.getLogger("dcopt")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit(Result):
    """`model` is ready to solve, for the `period` that was asked for."""

    model: Model
    period: str
    controls: tuple[str, ...]
    confidence: float
    _rows: Table
    _effects: Table
    warnings: tuple[str, ...] = ()

    @property
    def effects(self) -> list[dict[str, Any]]:
        """For each demand and each stock: `estimate`, its interval, the `effect` used, and any `reason` for a zero."""
        return records(self._effects)

    @property
    def caveat(self) -> str:
        return (
            f"The effects are causal only if the controls ({', '.join(self.controls) or 'none'}) cover all that the "
            "planner knew when setting stock. Stocking more for a busy day looks like a stock effect too."
        )

    def _heading(self) -> str:
        return f"Demand fitted for {self.period}"

    def _table(self) -> Table:
        return self._rows

    def _summary(self) -> dict[str, Any]:
        return {key: getattr(self, key) for key in ("period", "controls", "confidence", "caveat", "effects")}

    def _blocks(self) -> list[Block]:
        title = (
            f"Stock effects, in units of demand per unit of stock, with {self.confidence * 100:g}% intervals:"
        )
        return [self._rows, title, self._effects, self.caveat]


def fit_history(
    history: History,
    controls: Sequence[str] | None,
    period: np.datetime64 | None,
    at: Mapping[str, Any],
    confidence: float,
) -> Fit:
    """Estimate every item and channel of the history."""
    model, days, past = history.model, history.days, history.past
    score, width = float(special.ndtri((1 + chance("confidence", confidence)) / 2)), len(model.channels)
    if period is None:
        period = next_period(days[past]) if past.all() else days[~past].min()
    names = (["weekday"] if is_daily(days[past]) else []) if controls is None else controls
    terms = Controls(history.table, days, past, names, period, at)
    everything = dict(history.series())
    series = {position: rows[past[rows]] for position, rows in everything.items() if past[rows].any()}
    remarks = _without_history(model, series)
    calendar = np.unique(days[past])

    effects, seen = (
        model.stock_effect.copy(),
        {"seen_min": model.seen_min.copy(), "seen_max": model.seen_max.copy()},
    )
    entries, summary, table = {}, [], []
    for done, (position, rows) in enumerate(series.items()):
        log.info("fitting series %d of %d", done + 1, len(series))
        item, channel = divmod(position, width)
        sources = np.flatnonzero(model.present[item]).tolist()
        stocks = [_stock_on(history, rows, series.get(item * width + source)) for source in sources]
        if any(stock is not None and np.isnan(stock).any() for stock in stocks):
            remarks["some periods have no stock level, and the mean stands in for it"].append(position)
        if np.ptp(np.searchsorted(calendar, days[rows])) >= rows.size:
            remarks["some periods have no row; they count as unknown, not as no sales"].append(position)
        planned = everything[position][days[everything[position]] == period]
        try:
            found = estimate(
                Series(history.sales[rows], history.sold_out[rows]),
                terms.design(rows, int(planned[0]) if planned.size else None),
                [
                    None if stock is None else np.where(np.isnan(stock), np.nanmean(stock), stock)
                    for stock in stocks
                ],
                len(sources) ** 2,
            )
        except SolverError as error:
            raise SolverError(f"{model.label(position)}: {error}") from None
        entries[position], effects[item, channel, sources] = (
            found.base_demand,
            [each.used for each in found.effects],
        )
        if (own := stocks[sources.index(channel)]) is not None:
            seen["seen_min"].flat[position], seen["seen_max"].flat[position] = np.nanmin(own), np.nanmax(own)
        for remark in _remarks(found, float(history.sold_out[rows].mean())):
            remarks[remark].append(position)
        labels = {"item": model.items[item], "channel": model.channels[channel]}
        summary.append(
            labels
            | {"periods": rows.size, "sold_out": float(history.sold_out[rows].mean()), "shape": found.shape}
        )
        for source, each in zip(sources, found.effects, strict=True):
            low, high = (
                None if each.estimate is None or each.error is None else each.estimate + k * each.error
                for k in (-score, score)
            )
            figures = {
                "estimate": each.estimate,
                "low": low,
                "high": high,
                "effect": each.used,
                "reason": each.reason,
            }
            table.append(labels | {"stock_of": model.channels[source]} | figures)

    fitted = _with_demand(replace(model, stock_effect=effects, **seen), entries)
    warnings = [*model.warnings, *history.warnings, *(_sentence(model, *each) for each in remarks.items())]
    if (
        "stock" not in history.table.names
        and "in_stock" not in history.table.names
        and not model.backorder[model.present].all()
    ):
        warnings.append(
            "The history has neither stock nor in_stock, so sell-outs cannot be seen and sales stand for demand."
        )
    for name in sorted(terms.averaged):
        warnings.append(
            f"The control {name!r} has no value for {period} that the history shows, so its mean is used. See --at and --period."
        )
    rows_table = table_of(summary) | {"mean_base_demand": fitted.base_demand.mean.ravel()[list(series)]}
    return Fit(
        model=fitted,
        period=str(period),
        controls=tuple(terms.names),
        confidence=confidence,
        _rows=rows_table,
        _effects=table_of(table),
        warnings=tuple(warnings),
    )


def _without_history(model: Model, series: Mapping[int, Array]) -> dict[str, list[int]]:
    remarks: dict[str, list[int]] = defaultdict(list)
    for position in np.flatnonzero(model.present).tolist():
        if position not in series:
            if model.base_demand.mean.flat[position] == 0:
                raise InputError(
                    f"the history has no rows for {model.label(position)}. Add some, give it a base demand, or remove it."
                )
            remarks["the history has no rows, so the model's own demand is kept"].append(position)
    return remarks


def _stock_on(history: History, rows: Array, source: Array | None) -> Array | None:
    """A channel's stock on the dates of `rows`, NaN where it has none; None if it never has."""
    if source is None:
        return None
    at = source[np.minimum(np.searchsorted(history.days[source], history.days[rows]), source.size - 1)]
    stock = np.where(history.days[at] == history.days[rows], history.stock[at], np.nan)
    return None if np.isnan(stock).all() else stock


def _remarks(found: Estimate, sold_out: float) -> list[str]:
    unknown = dict.fromkeys(each.reason for each in found.effects if each.estimate is None)
    remarks = [
        *found.remarks,
        *(f"a stock effect cannot be told and is set to zero, because {reason}" for reason in unknown),
    ]
    return remarks + (["most periods sold out, so high demand is extrapolated"] if sold_out > 2 / 3 else [])


def _sentence(model: Model, remark: str, positions: list[int]) -> str:
    others = f" (and {len(positions) - 1:,} more)" if len(positions) > 1 else ""
    return f"For {model.label(positions[0])}{others}, {remark}."


def _with_demand(model: Model, entries: Mapping[int, Mapping[str, Any]]) -> Model:
    rows = []
    for position in np.flatnonzero(model.present).tolist():
        item, channel = divmod(position, len(model.channels))
        entry = entries.get(position) or model.base_demand.describe(position)
        if not isinstance(entry, Mapping):
            raise InputError(
                f"the history has no rows for {model.label(position)}, whose SciPy distribution a fit cannot keep."
            )
        rows.append({"item": model.items[item], "channel": model.channels[channel], **entry})
    free = {name: {"price": 0, "cost": 0, "unmet": "lost"} for name in model.channels}
    return replace(
        model, base_demand=assemble({"discount": 0, "items": table_of(rows), "channels": free}).base_demand
    )
