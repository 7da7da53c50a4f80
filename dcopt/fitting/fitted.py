"""From a history to a model: each series' demand until its order arrives, its stock effects, and the doubts."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dcopt.common.values import Array
from dcopt.demand.demand import Group
from dcopt.demand.families import FAMILIES
from dcopt.demand.samples import Empirical, Samples
from dcopt.errors import InputError
from dcopt.fitting.controls import Controls
from dcopt.fitting.estimation.catalogue import Effects, effects_of
from dcopt.fitting.forecasting.families import FAR, Demands, ceilings, demands_of, near_sales, rounded
from dcopt.fitting.forecasting.forecast import Forecast, forecast
from dcopt.fitting.histories.history import History
from dcopt.model.catalogue import season_lengths
from dcopt.model.model import Model
from dcopt.model.profit import linear_term

_NEW = 8  # periods of sales, below which an item is new


@dataclass(frozen=True, eq=False, kw_only=True)
class Findings:
    """The model, and what stands behind it. Arrays have an entry for each series of the history."""

    model: Model
    controls: Controls
    effects: Effects
    shapes: Array
    half_life: Array
    remarks: Mapping[str, Array]  # on the method, by the model's rows; doubts about an item are in the model


def findings_of(
    history: History, controls: Sequence[str] | None, period: int, at: Mapping[str, Any], *, strict: bool = True
) -> Findings:
    """Fit every series, for the period of this number and those up to the arrival of an order placed then."""
    model, positions = history.model, history.positions
    horizons = model.delay.ravel()[positions] + 1
    periods = period + np.arange(horizons.max())
    terms = Controls(history, controls, periods, at, strict=strict)
    found = forecast(history, periods, horizons, by_weekday="weekday" in terms.names)
    effects = effects_of(history, found, terms, horizons)
    demands = _with_regressions(demands_of(found, horizons), found, effects)

    stock_effect = model.stock_effect.copy()
    stock_effect.reshape(-1, len(model.channels))[positions] = effects.used
    low, high = (reduce.reduce(history.stock, axis=1) for reduce in (np.fmin, np.fmax))
    fitted = replace(
        model,
        base_demand=model.base_demand.with_groups([(positions[rows], each) for rows, each in demands.groups]),
        row_season=_row_season(history, demands.multipliers),
        stock_effect=stock_effect,
        seen_min=_put(model.seen_min, positions, low),
        seen_max=_put(model.seen_max, positions, high),
    )
    # Where more stock pays without end, the history is the only bound there is.
    endless = (linear_term(fitted) >= 0) & stock_effect.any(axis=1) & np.isinf(fitted.capacity)
    endless &= np.isfinite(fitted.seen_max)
    doubts = _on_rows(history, _doubts(history, found, demands, effects)) | _without_history(history)
    doubts["more stock seems to pay without end, so capacity is set to the highest level seen"] = endless
    return Findings(
        model=replace(
            fitted, capacity=np.where(endless, fitted.seen_max, fitted.capacity), doubts={**model.doubts, **doubts}
        ),
        controls=terms,
        effects=effects,
        shapes=demands.shapes,
        half_life=found.levels.half_life,
        remarks=_on_rows(history, _remarks(history, found, effects)),
    )


def _put(array: Array, positions: Array, values: Array) -> Array:
    """A copy with those of these values that are known."""
    copy, known = array.copy(), ~np.isnan(values)
    copy.flat[positions[known]] = values[known]
    return copy


def _on_rows(history: History, by_series: Mapping[str, Array]) -> dict[str, Array]:
    nowhere = np.zeros(history.model.shape, bool)
    return {text: _put(nowhere, history.positions, rows) for text, rows in by_series.items() if rows.any()}


def _row_season(history: History, multipliers: Array) -> Array:
    """The fit's multipliers on top of any season of the channel. Rows with no history keep their own."""
    model, own = history.model, history.model.row_season
    periods, channel = len(multipliers), history.positions % len(model.channels)
    seasons = np.full((model.present.size, max(periods, own.shape[2])), np.nan)
    seasons[:, : own.shape[2]] = own.reshape(model.present.size, -1)
    seasons[history.positions] = np.nan
    varies = np.any(multipliers != 1, axis=0)
    shared = model.season[np.arange(periods) % len(model.season)][:, channel]
    seasons[history.positions[varies], :periods] = rounded(multipliers * shared, 4).T[varies]
    return seasons[:, ~np.isnan(seasons).all(axis=0)].reshape(*model.shape, -1)


def _with_regressions(demands: Demands, found: Forecast, effects: Effects) -> Demands:
    """A regression's demand in place of the forecast, held back where it reaches far beyond anything sold."""
    shapes, multipliers, held_back = demands.shapes.copy(), demands.multipliers.copy(), demands.held_back.copy()
    ceiling, entries = ceilings(found), {}
    for row, fitted in effects.regressions.items():
        trading = found.factors[:, row] > 0
        means = np.array([_mean(each) for each in fitted.demands])
        first = int(np.argmax(trading))
        entry = _widened(fitted.demands[first], 1 if found.levels.steady[row] else found.widening[row])
        ratios = trading * (np.maximum(means, 0) / means[first] if means[first] > 0 else 1)
        limit = ceiling[row] * found.sales.step[row] / max(ratios.max(), 1)
        held_back[row] = not fitted.effects and bool(1 - _grouped({0: entry})[0][1].cdf(limit) > 2 * FAR)
        entries[row], shapes[row], multipliers[:, row] = entry, fitted.shape.name, ratios
        if held_back[row]:
            entries[row] = _within(_mean(entry), limit, found.sales.step[row])
            shapes[row] = entries[row]["distribution"]
    kept = [(rows, each, ~np.isin(rows, list(entries))) for rows, each in demands.groups]
    groups = [(rows[stays], each.take(np.flatnonzero(stays))) for rows, each, stays in kept]
    return Demands(groups + _grouped(entries), shapes, multipliers, held_back)


def _mean(entry: Mapping[str, Any]) -> float:
    return float(entry["mean"] if "mean" in entry else np.average(entry["values"], weights=entry.get("weights")))


def _within(mean: float, limit: float, step: float) -> dict[str, Any]:
    """The widest demand that keeps below a limit, with this mean, or half the limit if that is less."""
    count = np.array([min(mean, limit / 2) / step])
    variance = count + count**2 * near_sales(count, np.ones(1), np.array([limit / step]))
    moments = {"mean": count.item() * step, "sd": np.sqrt(variance).item() * step}
    return {"distribution": "negative_binomial" if step == 1 else "gamma", **moments}


def _widened(entry: dict[str, Any], variance: float) -> dict[str, Any]:
    """A `base_demand` with its variance times this factor."""
    if variance < 1.05:
        return entry
    mean, stretch = _mean(entry), np.sqrt(variance)
    if "values" in entry:
        values = np.array(entry["values"])
        return entry | {"values": np.maximum(mean + stretch * (values - mean), values.min()).round(6)}
    if entry["distribution"] == "poisson":
        entry = {"distribution": "negative_binomial", "mean": mean, "sd": np.sqrt(mean)}
    return entry | {"sd": entry["sd"] * stretch}


def _grouped(entries: Mapping[int, Mapping[str, Any]]) -> list[Group]:
    """From `base_demand` entries by series."""
    groups: list[Group] = []
    for name in dict.fromkeys(each["distribution"] for each in entries.values()):
        alike = {row: each for row, each in entries.items() if each["distribution"] == name}
        if name == "samples":
            sets = [Samples(each["values"], each.get("weights")) for each in alike.values()]
            groups.append((np.array(list(alike)), Empirical.of(sets, np.arange(len(sets)))))
        else:
            keys = ("mean",) if name == "poisson" else ("mean", "sd")
            parameters = {key: np.array([each[key] for each in alike.values()]) for key in keys}
            groups.append((np.array(list(alike)), FAMILIES[name](**parameters)))
    return groups


def _without_history(history: History) -> dict[str, Array]:
    model = history.model
    lacking = model.present & ~np.isin(np.arange(model.present.size), history.positions).reshape(model.shape)
    own = model.base_demand.mean != 0
    if (empty := np.all((lacking & ~own) == model.present, axis=0) & model.present.any(axis=0)).any():
        raise InputError(
            f"the history has no rows for channel {model.channels[int(np.argmax(empty))]!r}. Add some, give it a base "
            "demand, or remove it."
        )
    return {
        "the history has no rows, so the model's own demand is kept": lacking & own,
        "the history has no rows, so no demand is assumed. If it is new, give it a base demand": lacking & ~own,
    }


def _doubts(history: History, found: Forecast, demands: Demands, effects: Effects) -> dict[str, Array]:
    sales, periods = found.sales, found.sales.seen.sum(axis=0)
    known, sold_out = np.sum(~np.isnan(history.sales), axis=1), history.sold_out.sum(axis=1)
    selling, top = sales.counts.any(axis=0), sales.counts.max(axis=0)
    return {
        "nothing has sold, so no demand is assumed": ~selling & (periods > 0),
        "no period shows its demand, so none is assumed": periods == 0,
        "sales have stopped, so no demand is assumed": sales.dead,
        "too few periods show demand, so it is largely a guess": selling & (periods < _NEW),
        "most periods sold out, so high demand is extrapolated": selling & (sold_out > 2 / 3 * known),
        "the fitted mean demand is above any sales seen, so it is largely a guess": found.ahead[0] > 1.001 * top,
        "one sale was far above all others, and counts for less than its size": sales.bulk & ~sales.dead,
        "the fit gave demand far beyond anything sold, so it is held back": demands.held_back,
        "there are too few periods for the controls, so they are left out": effects.too_short,
    }


def _remarks(history: History, found: Forecast, effects: Effects) -> dict[str, Array]:
    model = history.model
    untold = np.isnan(effects.estimate) & model.present[history.positions // len(model.channels)]
    return {
        "a few periods with no sales at all are taken as closed, and left out": found.sales.closed,
        "returns exceed sales in some periods, which count as no demand": np.any(history.sales < 0, axis=1),
        "some periods have no stock level, and the mean stands in for it": effects.patched,
        "the row's own season is replaced by the fit's": season_lengths(model).ravel()[history.positions] > 0,
    } | {
        f"a stock effect cannot be told and is set to zero: {why}": np.any(untold & (effects.reason == why), axis=1)
        for why in dict.fromkeys(effects.reason[untold].tolist())
    }
