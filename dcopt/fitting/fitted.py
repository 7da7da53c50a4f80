"""From a history to a model: each series' demand until its order arrives, its stock effects, and the doubts."""

from __future__ import annotations

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dcopt.common.values import Array
from dcopt.demand.families import Constant
from dcopt.errors import InputError
from dcopt.fitting.controls import Controls
from dcopt.fitting.estimation.base import base_demands
from dcopt.fitting.estimation.effects import BACKWARDS, NOISE, Effects, effects_of
from dcopt.fitting.forecasting.families import Demands, demands_of, rounded
from dcopt.fitting.forecasting.forecast import Evidence, Forecast, evidence_of, forecast
from dcopt.fitting.forecasting.peaks import SHOULDER
from dcopt.histories.history import History
from dcopt.model.catalogue import at_source, is_source, looks_ahead, season_lengths
from dcopt.model.lives.horizons import economic_lives
from dcopt.model.model import Model
from dcopt.model.profit import linear_term
from dcopt.model.supply import tariff

log = logging.getLogger("dcopt")

_NEW = 8  # periods of sales, below which an item is new
_MOST = 3  # times the largest sale, from which a level gets a warning
_FAR_ABOVE = f"the plan may hold over {_MOST} times the most that ever sold, for each period that it covers"
_STALE_DAYS, _STALE_PERIODS = 28, 4  # with no row, from both of which an item may have been dropped


@dataclass(frozen=True, eq=False, kw_only=True)
class Findings:
    """The model, and what stands behind it. Arrays have an entry for each series of the history."""

    model: Model
    evidence: Evidence
    averaged: list[str]  # the controls that lack a value for some period ahead
    effects: Effects
    shapes: Array
    half_life: Array
    remarks: Mapping[str, Array]  # on the method, by the model's rows; doubts about an item are in the model


def findings_of(
    history: History, controls: Sequence[str] | None, period: int, at: Mapping[str, Any], *, replayed: bool = False
) -> Findings:
    """Fit every series, for the period of this number and those that an order placed then must cover.

    A period that is `replayed` takes any value of a control, and leaves it to the replay to show progress.
    """
    positions, progress = history.positions, log.debug if replayed else log.info
    progress("fitting the demand of %s series", f"{positions.size:,}")
    model = replace(history.model, today=history.calendar.dates([period])[0].item())
    horizons = np.ravel(_horizons(history, model))[positions]
    periods = period + np.arange(horizons.max())
    terms = Controls(history, controls, periods, at, strict=not replayed)
    evidence = evidence_of(history, terms, periods, horizons)
    found = forecast(evidence)
    progress("estimating stock effects")
    effects = effects_of(evidence, found)
    if effects.used.any():
        progress("fitting demand again, with the stock effects")
        found = forecast(evidence, effects.shown)
    demands = base_demands(demands_of(found, horizons), found, effects, horizons)
    needed = (np.arange(periods.size)[:, None] < horizons) & (found.ahead > 0)

    stock_effect = model.stock_effect.copy()
    stock_effect.reshape(-1, len(model.channels))[positions] = effects.used.T
    low, high = (each.reduce(history.stock, axis=1) for each in (np.fmin, np.fmax))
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
    fitted = replace(fitted, capacity=np.where(endless, fitted.seen_max, fitted.capacity))
    far_above = {_FAR_ABOVE: _far_above(fitted, evidence, demands.multipliers * needed)}
    doubts = _on_rows(history, _doubts(evidence, found, demands, needed) | far_above) | _without_history(history)
    doubts["more stock seems to pay without end, so capacity is set to the highest level seen"] = endless
    return Findings(
        model=replace(fitted, doubts={**model.doubts, **doubts}),
        evidence=evidence,
        averaged=[name for name, lacking in terms.lacking.items() if np.any(lacking & needed) and name != "weekday"],
        effects=effects,
        shapes=demands.shapes,
        half_life=found.levels.half_life,
        remarks=_on_rows(history, _remarks(history, found, effects, needed)),
    )


def _horizons(history: History, model: Model) -> Array:
    """The periods whose demand today's orders must meet, which go back to the purchase where stock is shared."""
    own = model.delay + _lives(history, model)
    horizons = own + at_source(own, model.supplied_by)
    return np.asarray(np.maximum(horizons, at_source(horizons, model.ships_from)), int)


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
    lacking &= own | ~(history.storing | is_source(model.supplied_by) | is_source(model.ships_from))
    if (empty := np.all((lacking & ~own) == model.present, axis=0) & model.present.any(axis=0)).any():
        raise InputError(
            f"the history has no rows for channel {model.channels[int(np.argmax(empty))]!r}. Add some, give it a base "
            "demand, or remove it."
        )
    return {
        "the history has no rows, so the model's own demand is kept": lacking & own,
        "the history has no rows, so no demand is assumed. If it is new, give it a base demand": lacking & ~own,
    }


def _far_above(model: Model, evidence: Evidence, multipliers: Array) -> Array:
    """The series whose newsvendor level, in the busiest period ahead, passes a multiple of their largest sale."""
    positions, sales = evidence.history.positions, evidence.sales
    chance = 1 + linear_term(model) / np.maximum(model.mismatch, 1e-300)
    kept = np.clip(1 - np.einsum("icc->ic", model.stock_effect), 1e-9, 1)  # of a unit of stock, for base demand
    levels = (model.base_demand.quantile(np.clip(chance, 1e-9, 1 - 1e-9)) / kept).ravel()[positions]
    levels = np.where(chance.ravel()[positions] < 1, levels * multipliers.max(axis=0), np.inf)
    levels = np.minimum(levels, model.capacity.ravel()[positions])
    return np.asarray(multipliers.any(axis=0) & (levels > _MOST * sales.counts.max(axis=0) * sales.step))


def _doubts(evidence: Evidence, found: Forecast, demands: Demands, needed: Array) -> dict[str, Array]:
    history = evidence.history
    sales, periods = found.sales, found.sales.seen.sum(axis=0)
    known, sold_out = np.sum(~np.isnan(history.sales), axis=1), history.sold_out.sum(axis=1)
    selling, top = sales.counts.any(axis=0), np.maximum(sales.counts.max(axis=0), found.estimate)
    lately = max(round(_STALE_DAYS / history.calendar.days), _STALE_PERIODS)
    stale = np.isnan(history.sales[:, ~history.shut][:, -lately:]).all(axis=1) & selling & ~sales.dead
    out = history.sold_out[:, ~history.shut][:, -lately:].all(axis=1) & ~sales.seen[-lately:].any(axis=0) & selling
    borrowed, overlooked = (np.any(each & needed, axis=0) for each in (found.lifts.borrowed, found.overlooked))
    estimated, outliers = found.estimate > 0, evidence.outliers.any(axis=0)
    return {
        "nothing has sold, so no demand is assumed": ~selling & (periods > 0) & ~estimated & ~outliers,
        "no period shows its demand, so none is assumed": (periods == 0) & ~estimated,
        "the history is short, so the price list's own demand counts as some weeks of sales": estimated,
        "it has long been out of stock, so demand is taken as it was before. See that it is still sold": out,
        "sales have stopped, so no demand is assumed": sales.dead,
        "the rows stop early, so demand is taken as it was then. If it no longer sells, give --missing zero": stale,
        "too few periods show demand, so it is largely a guess": selling & (periods < _NEW),
        "most periods sold out, so high demand is extrapolated": selling & (sold_out > 2 / 3 * known),
        "the fitted mean demand is above any sales seen, so it is largely a guess": found.ahead[0] > 1.001 * top,
        "a sale was far above all others, and counts for less than its size": outliers & ~sales.dead,
        "the fit gave demand far beyond anything sold, so it is held back": demands.held_back,
        "there are too few periods for the controls, so they are left out": found.lifts.too_short,
        "its history has no value of a control like that ahead, so any other items' effect stands in": borrowed,
        "an earlier year had a peak at this time, but too little confirms it, so none is expected": overlooked,
    }


def on_show(history: History) -> Array:
    """The rows whose stock could draw demand: all but warehouses, and those that sell from another's stock alone."""
    model = history.model
    warehouses = is_source(model.supplied_by) | history.storing
    return np.asarray(model.present & ~warehouses & ((model.capacity > 0) | (model.ships_from < 0)))


def _remarks(history: History, found: Forecast, effects: Effects, needed: Array) -> dict[str, Array]:
    model = history.model
    untold = np.isinf(effects.linear.error) & model.present[history.positions // len(model.channels)].T
    untold = (untold & (effects.reason != NOISE)) | (effects.reason == BACKWARDS)
    untold &= on_show(history)[history.positions // len(model.channels)].T
    repeated = np.any(needed & (found.lifts.of_peaks[len(history) :] > SHOULDER), axis=0)
    return {
        "a few periods with no sales at all are taken as closed, and left out": found.sales.closed,
        "a peak that many items have shared at this time of year is expected again": repeated,
        "returns exceed sales in some periods, which count as no demand": np.any(history.sales < 0, axis=1),
        "some periods have no stock level, and the mean stands in for it": effects.patched,
        "the row's own season is replaced by the fit's": season_lengths(model).ravel()[history.positions] > 0,
    } | {
        f"a stock effect cannot be told and is set to zero: {why}": np.any(untold & (effects.reason == why), axis=0)
        for why in dict.fromkeys(effects.reason[untold].tolist())
    }
