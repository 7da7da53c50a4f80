"""From a history to a model: each series' demand until its order arrives, its stock effects, and the doubts."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dcopt.common.values import Array
from dcopt.demand.families import Constant
from dcopt.errors import InputError
from dcopt.fitting.controls import Controls
from dcopt.fitting.estimation.catalogue import Effects, effects_of
from dcopt.fitting.estimation.demands import with_regressions
from dcopt.fitting.forecasting.families import Demands, demands_of, rounded
from dcopt.fitting.forecasting.forecast import Forecast, forecast
from dcopt.histories.history import History
from dcopt.model.catalogue import looks_ahead, season_lengths
from dcopt.model.lives.horizons import economic_lives
from dcopt.model.model import Model
from dcopt.model.profit import linear_term
from dcopt.model.supply import tariff

_NEW = 8  # periods of sales, below which an item is new
_STALE_DAYS, _STALE_PERIODS = 28, 4  # with no row, from both of which an item may have been dropped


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
    """Fit every series, for the period of this number and those that an order placed then must cover."""
    positions = history.positions
    model = replace(history.model, today=history.calendar.dates([period])[0].item())
    horizons = np.ravel(model.delay + _lives(history, model))[positions]
    periods = period + np.arange(horizons.max())
    terms = Controls(history, controls, periods, at, strict=strict)
    found = forecast(history, periods, horizons, by_weekday="weekday" in terms.names)
    if not terms.plain:  # closed periods are left out of a regression, so it cannot learn what brings them
        found = replace(found, factors=found.factors * ~(terms.closing(history) & found.sales.closed))
    effects = effects_of(history, found, terms, horizons)
    demands = with_regressions(demands_of(found, horizons), found, effects, horizons)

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


def _lives(history: History, model: Model) -> Array:
    """About how many periods today's orders must last, if sales go on as they have."""
    cycles = np.maximum(model.order_every, model.next_order)
    charged = (tariff.under_a_supplier(model) | tariff.has_tiers(model)) & looks_ahead(model)
    if not charged.any():
        return np.asarray(cycles)
    mean = np.nansum(history.sales, axis=1) / np.maximum(np.sum(~np.isnan(history.sales), axis=1), 1)
    steady = replace(model, base_demand=model.base_demand.with_groups([(history.positions, Constant(mean))]))
    return np.asarray(economic_lives(steady, cycles, charged)[0] + charged * cycles)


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


def _without_history(history: History) -> dict[str, Array]:
    model = history.model
    lacking = model.present & ~np.isin(np.arange(model.present.size), history.positions).reshape(model.shape)
    own = model.base_demand.mean != 0
    lacking &= own | ~np.asarray(history.storing)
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
    lately = max(round(_STALE_DAYS / history.calendar.days), _STALE_PERIODS)
    stale = np.isnan(history.sales[:, ~history.shut][:, -lately:]).all(axis=1) & selling & ~sales.dead
    return {
        "nothing has sold, so no demand is assumed": ~selling & (periods > 0),
        "no period shows its demand, so none is assumed": periods == 0,
        "sales have stopped, so no demand is assumed": sales.dead,
        "the rows stop early, so demand is taken as it was then. If it no longer sells, give --missing zero": stale,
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
