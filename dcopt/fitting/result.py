"""Every item of a history estimated, and the result that shows it."""

from __future__ import annotations

import logging
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from dcopt.building.build import assemble
from dcopt.common.display import Block, Result, Table, records, table_of
from dcopt.common.values import Array, chance
from dcopt.errors import InputError, SolverError
from dcopt.fitting.controls import Controls
from dcopt.fitting.estimation.effects import Estimate, settle
from dcopt.fitting.estimation.series import Series
from dcopt.fitting.history import History
from dcopt.model.model import Model

log = logging.getLogger("dcopt")
Remarks = defaultdict[str, list[int]]  # the positions to which each remark applies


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
        title = f"Stock effects, in units of demand per unit of stock, with {self.confidence * 100:g}% intervals:"
        return [self._rows, title, self._effects, self.caveat]


def fit_history(
    history: History,
    controls: Sequence[str] | None,
    period: np.datetime64 | None,
    at: Mapping[str, Any],
    confidence: float,
) -> Fit:
    """Estimate every item and channel of the history."""
    confidence, days, past = chance("confidence", confidence), history.days, history.past
    if period is None:
        period = history.calendar.next if past.all() else days[~past].min()
    if controls is None:
        controls = ["weekday"] if history.calendar.daily else []
    terms = Controls(history.table, days, past, controls, period, at)
    remarks = _without_history(history)
    estimates: dict[int, Estimate] = {}
    for item in range(len(history.model.items)):
        log.info("fitting item %d of %d", item + 1, len(history.model.items))
        estimates |= _fit_item(history, item, terms, period, remarks)
    model = _fitted_model(history, estimates)
    positions = list(estimates)
    for position in positions:
        if model.base_demand.mean.flat[position] > history.sales[history.series[position]].max() * 1.001:
            remarks["the fitted mean demand is above any sales seen, so it is largely a guess"].append(position)
    rows = _labels(model, positions) | {
        "periods": [history.series[each].size for each in positions],
        "sold_out": [float(history.sold_out[history.series[each]].mean()) for each in positions],
        "shape": [each.shape for each in estimates.values()],
        "mean_base_demand": model.base_demand.mean.ravel()[positions],
    }
    warnings = [*model.warnings, *history.warnings, *(_sentence(model, *each) for each in remarks.items())]
    warnings += [
        f"The control {name!r} has no value for {period} that the history shows, so its mean is used. See --at."
        for name in sorted(terms.averaged)
    ]
    return Fit(
        model=model,
        period=str(period),
        controls=tuple(terms.names),
        confidence=confidence,
        _rows=rows,
        _effects=_effects_table(model, estimates, confidence),
        warnings=tuple(warnings),
    )


def _without_history(history: History) -> Remarks:
    model, remarks = history.model, Remarks(list)
    for position in np.flatnonzero(model.present).tolist():
        if position not in history.series:
            if model.base_demand.mean.flat[position] == 0 or not isinstance(
                model.base_demand.describe(position), Mapping
            ):
                raise InputError(
                    f"the history has no rows for {model.label(position)}. Add some, give it a base demand from a "
                    "built-in family, or remove it."
                )
            remarks["the history has no rows, so the model's own demand is kept"].append(position)
    return remarks


def _fit_item(
    history: History, item: int, terms: Controls, period: np.datetime64, remarks: Remarks
) -> dict[int, Estimate]:
    first, found = item * len(history.model.channels), {}
    channels = np.flatnonzero(history.model.present[item]).tolist()
    try:
        for channel in (each for each in channels if first + each in history.series):
            rows, position = history.series[first + channel], first + channel
            if history.calendar.missing(history.days[rows]):
                remarks["some periods have no row; they count as unknown, so add rows of 0 if nothing sold"].append(
                    position
                )
            if (closed := Series(history.sales[rows], history.sold_out[rows]).closed()).any():
                remarks["a few periods with no sales at all are taken as closed, and left out"].append(position)
                rows = rows[~closed]
            stocks = {source: history.stock_on(rows, first + source) for source in channels}
            for source, stock in stocks.items():
                if stock is not None and np.isnan(stock).any():
                    stocks[source] = np.where(np.isnan(stock), np.nanmean(stock), stock)
                    remarks["some periods have no stock level, and the mean stands in for it"].append(position)
            if history.sold_out[rows].mean() > 2 / 3:
                remarks["most periods sold out, so high demand is extrapolated"].append(position)
            controls = terms.design(rows, history.row_on(position, period))
            found[channel] = Estimate(Series(history.sales[rows], history.sold_out[rows]), controls, stocks)
        if found:
            settle(found)
    except SolverError as error:
        raise SolverError(f"item {history.model.items[item]!r}: {error}") from None
    for channel, each in found.items():
        unknown = [effect.reason for effect in each.effects.values() if effect.estimate is None]
        for remark in (*each.remarks, *(f"a stock effect cannot be told and is set to zero: {why}" for why in unknown)):
            remarks[remark].append(first + channel)
    return {first + channel: each for channel, each in found.items()}


def _fitted_model(history: History, estimates: Mapping[int, Estimate]) -> Model:
    model, rows = history.model, []
    effects, low, high = model.stock_effect.copy(), model.seen_min.copy(), model.seen_max.copy()
    for position in np.flatnonzero(model.present).tolist():
        item, channel = divmod(position, len(model.channels))
        if found := estimates.get(position):
            effects[item, channel, list(found.effects)] = [each.used for each in found.effects.values()]
            if (stock := history.stock_on(history.series[position], position)) is not None:
                low[item, channel], high[item, channel] = np.nanmin(stock), np.nanmax(stock)
        entry: Any = found.base_demand if found else model.base_demand.describe(position)
        rows.append({"item": model.items[item], "channel": model.channels[channel], **entry})
    free = {name: {"price": 0, "cost": 0, "unmet": "lost"} for name in model.channels}
    demand = assemble({"discount": 0, "items": table_of(rows), "channels": free}).base_demand
    return replace(model, base_demand=demand, stock_effect=effects, seen_min=low, seen_max=high)


def _labels(model: Model, positions: list[int]) -> dict[str, Any]:
    width = len(model.channels)
    return {
        "item": [model.items[at // width] for at in positions],
        "channel": [model.channels[at % width] for at in positions],
    }


def _effects_table(model: Model, estimates: Mapping[int, Estimate], confidence: float) -> Table:
    listed = [(position, of, effect) for position, each in estimates.items() for of, effect in each.effects.items()]
    figures: Array = np.array([(effect.estimate, effect.error) for *_, effect in listed], float)
    margin = special.ndtri((1 + confidence) / 2) * figures[:, 1]
    return _labels(model, [position for position, *_ in listed]) | {
        "stock_of": [model.channels[of] for _, of, _ in listed],
        "estimate": figures[:, 0],
        "low": figures[:, 0] - margin,
        "high": figures[:, 0] + margin,
        "effect": [effect.used for *_, effect in listed],
        "reason": [effect.reason for *_, effect in listed],
    }


def _sentence(model: Model, remark: str, positions: list[int]) -> str:
    return f"For {model.label(positions[0], len(set(positions)) - 1)}, {remark}."
