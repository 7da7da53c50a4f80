"""The result that shows a fit."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from dcopt.common.display import Block, Result, Table, records
from dcopt.common.values import Array, chance
from dcopt.fitting.estimation.effects import Effects
from dcopt.fitting.fitted import findings_of, on_show
from dcopt.histories.calendar import weekday
from dcopt.histories.history import History
from dcopt.model.catalogue import first_row
from dcopt.model.model import Model


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit(Result):
    """Estimated demand, from `fit`. `rows` has each item's and channel's.

    model: ready to solve.
    period: the date that it plans for.
    controls: those that were used.
    confidence: of the intervals, as a share.
    caveat: when the effects are causal, in words.

    >>> import dcopt, pandas as pd
    >>> sales = pd.DataFrame({"date": pd.date_range("2026-01-05", periods=12, freq="7D"), "sales": [8, 12] * 6})
    >>> prices = {"discount": 0.99, "channels": {"shop": {"price": 10, "cost": 6, "unmet": "lost"}}}
    >>> dcopt.fit(sales, prices).period
    '2026-03-30'
    """

    model: Model
    period: str
    controls: tuple[str, ...]
    confidence: float
    _rows: Table
    _effects: Table
    _elasticities: Table
    _mean_effects: Table
    warnings: tuple[str, ...] = ()

    @property
    def effects(self) -> list[dict[str, Any]]:
        """For each demand and each stock: `estimate`, its interval, the `effect` used, and any `reason`."""
        return records(self._effects)

    @property
    def elasticities(self) -> list[dict[str, Any]]:
        """Each own effect as a power of stock: `estimate`, its interval, the pooled `elasticity`, and `usual_level`."""
        return records(self._elasticities)

    @property
    def mean_effects(self) -> list[dict[str, Any]]:
        """The catalogue's mean of each `form` of effect, "linear" or "elasticity", with its interval."""
        return records(self._mean_effects)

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
        keys = "period", "controls", "confidence", "caveat", "effects", "elasticities", "mean_effects"
        return {key: getattr(self, key) for key in keys}

    def _blocks(self) -> list[Block]:
        blocks: list[Block] = [self._rows]
        if not np.isnan(self._rows["half_life"]).all():
            blocks.append("Sales count half as much once they are a half life old, in periods. Steady demand has none.")
        if np.isnan(self._effects["estimate"]).all():  # the warnings say why
            return blocks
        title = f"Stock effects, in units of demand per unit of stock, with {self.confidence * 100:g}% intervals:"
        blocks += [title, self._effects]
        if len(self._mean_effects["form"]):
            blocks += ["The catalogue's mean effects:", self._mean_effects]
        elif len(self._elasticities["item"]):
            blocks += ["Each stock's effect on its own channel, as an elasticity:", self._elasticities]
        return [*blocks, self.caveat]


def fit_history(
    history: History, controls: Sequence[str] | None, day: Any, at: Mapping[str, Any], confidence: float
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
    warnings = [*model.warnings, *history.warnings]
    warnings += [f"For {first_row(model, at)[1]}, {text}." for text, at in {**model.doubts, **found.remarks}.items()]
    warnings += [
        f"The control {name!r} has no value for {date} that the history shows, so its mean is used, allowing for "
        "any other controls. See --at."
        for name in sorted(found.averaged)
    ]
    if (outliers := found.evidence.outliers.T).any() and history.rows_behind:
        warnings.append(f"Check these sales, far above their item's others: {history.rows_behind(outliers)}.")
    warnings += _next_order_missed(history, period)
    width = special.ndtri((1 + confidence) / 2)
    return Fit(
        model=model,
        period=date,
        controls=tuple(found.evidence.controls.names),
        confidence=confidence,
        _rows=rows,
        _effects=_effects_table(model, history.positions, on_show(history), found.effects, width),
        _elasticities=_elasticities_table(model, history.positions, found.effects, width),
        _mean_effects=_means_table(model, found.effects, width),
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


def _labels(model: Model, positions: Array) -> dict[str, Any]:
    item, channel = np.divmod(positions, len(model.channels))
    return {"item": np.array(model.items, object)[item], "channel": np.array(model.channels, object)[channel]}


def _interval(estimate: Array, margin: Array) -> Table:
    return {"estimate": estimate, "low": estimate - margin, "high": estimate + margin}


def _effects_table(model: Model, positions: Array, shown: Array, effects: Effects, width: float) -> Table:
    series, channel = np.nonzero(shown[positions // len(model.channels)])
    listed = channel, series
    return {
        **_labels(model, positions[series]),
        "stock_of": np.array(model.channels, object)[channel],
        **_interval(effects.linear.estimate[listed], width * effects.linear.error[listed]),
        "effect": effects.used[listed],
        "reason": effects.reason[listed],
    }


def _elasticities_table(model: Model, positions: Array, effects: Effects, width: float) -> Table:
    found = effects.elasticities
    series, channel = np.nonzero(np.isfinite(found.error.T))
    listed = channel, series
    return {
        **_labels(model, positions[series]),
        **_interval(found.estimate[listed], width * found.error[listed]),
        "elasticity": np.where(effects.used[listed] > 0, np.clip(found.value[listed], 0, 1), 0),
        "usual_level": effects.usual[0][listed],
    }


def _means_table(model: Model, effects: Effects, width: float) -> Table:
    forms = {"linear": effects.linear, "elasticity": effects.elasticities}
    rows = [(form, *pair, *each) for form, found in forms.items() for pair, each in found.means.items()]
    form, to, of, items, mean, error = map(np.array, zip(*rows, strict=True)) if rows else np.zeros((6, 0), int)
    names = np.array(model.channels, object)
    return {"form": form, "channel": names[to], "stock_of": names[of], "items": items, **_interval(mean, width * error)}
