"""The result that shows a fit."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from dcopt.common.display import Block, Result, Table, records
from dcopt.common.values import Array, chance
from dcopt.fitting.estimation.catalogue import Effects
from dcopt.fitting.fitted import findings_of
from dcopt.histories.calendar import weekday
from dcopt.histories.history import History
from dcopt.model.catalogue import first_row
from dcopt.model.model import Model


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
        """For each demand and each stock: `estimate`, its interval, the `effect` used, and any `reason`."""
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
        blocks: list[Block] = [self._rows]
        if not np.isnan(self._rows["half_life"]).all():
            blocks.append("Sales count half as much once they are a half life old, in periods. Steady demand has none.")
        if np.isnan(self._effects["estimate"]).all():  # the warnings say why
            return blocks
        title = f"Stock effects, in units of demand per unit of stock, with {self.confidence * 100:g}% intervals:"
        return [*blocks, title, self._effects, self.caveat]


def fit_history(
    history: History,
    controls: Sequence[str] | None,
    day: np.datetime64 | None,
    at: Mapping[str, Any],
    confidence: float,
) -> Fit:
    """Estimate every item and channel of the history, for the period that holds `day`, or else the next."""
    confidence = chance("confidence", confidence)
    period = history.upcoming if day is None else int(history.calendar.index(day))
    found = findings_of(history, controls, period, at)
    model, periods = found.model, np.sum(~np.isnan(history.sales), axis=1)
    date = str(history.calendar.dates([period])[0] if day is None else day)
    rows = _labels(model, history.positions) | {
        "periods": periods,
        "sold_out": history.sold_out.sum(axis=1) / np.maximum(periods, 1),
        "shape": found.shapes,
        "mean_base_demand": model.base_demand.mean.ravel()[history.positions],
        "half_life": np.where(np.isinf(found.half_life), np.nan, found.half_life.round(1)),
    }
    warnings = [*model.warnings, *history.warnings, *_sentences(model, {**model.doubts, **found.remarks})]
    warnings += [
        f"The control {name!r} has no value for {date} that the history shows, so its mean is used, allowing for "
        "any other controls. See --at."
        for name in sorted(found.controls.averaged)
    ]
    warnings += _next_order_missed(history, period)
    return Fit(
        model=model,
        period=date,
        controls=tuple(found.controls.names),
        confidence=confidence,
        _rows=rows,
        _effects=_effects_table(model, history.positions, found.effects, confidence),
        warnings=tuple(warnings),
    )


def _next_order_missed(history: History, period: int) -> Iterator[str]:
    """A plan counts on another order in each later period, and a shop that is shut tomorrow may place none."""
    model = history.model
    days = history.calendar.dates(period + 1 + np.arange(model.delay.max() + 7))
    shut = history.closed_weekdays[weekday(days)]
    for wait in range(int(np.argmin(shut))):
        if (missed := model.present & ~shut[wait + model.delay]).any():
            at, name = first_row(model, missed)
            yield (
                f"The shop is shut on {days[wait]}, but for {name} it takes an order of that day to supply "
                f"{days[wait + model.delay.flat[at]]}. Plan that one too, at closing time, with --period {days[wait]}."
            )


def _sentences(model: Model, remarks: Mapping[str, Array]) -> list[str]:
    """Each remark with the first of the model's rows that it is about, and the number of others."""
    return [f"For {first_row(model, rows)[1]}, {remark}." for remark, rows in remarks.items()]


def _labels(model: Model, positions: Array) -> dict[str, Any]:
    item, channel = np.divmod(positions, len(model.channels))
    return {"item": np.array(model.items, object)[item], "channel": np.array(model.channels, object)[channel]}


def _effects_table(model: Model, positions: Array, effects: Effects, confidence: float) -> Table:
    listed = np.nonzero(model.present[positions // len(model.channels)])
    estimate, margin = effects.estimate[listed], special.ndtri((1 + confidence) / 2) * effects.error[listed]
    return _labels(model, positions[listed[0]]) | {
        "stock_of": np.array(model.channels, object)[listed[1]],
        "estimate": estimate,
        "low": estimate - margin,
        "high": estimate + margin,
        "effect": effects.used[listed],
        "reason": effects.reason[listed],
    }
