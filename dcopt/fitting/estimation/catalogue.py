"""Stock effects and controls for a whole catalogue: a screen of all series, then a regression where one is needed."""

from __future__ import annotations

import logging
from dataclasses import dataclass, field
from functools import partial

import numpy as np
from scipy import special

from dcopt.common.values import Array
from dcopt.errors import SolverError
from dcopt.fitting.controls import Controls, completed, out_of_reach
from dcopt.fitting.estimation.effects import NOISE, UNLIKELY, Estimate, settle, too_weak_to_repel
from dcopt.fitting.estimation.regression import Fitted
from dcopt.fitting.estimation.screen import FEWEST_FOR_EFFECTS, REASONS, first_estimates, unidentified
from dcopt.fitting.estimation.series import Series
from dcopt.fitting.forecasting.forecast import Forecast
from dcopt.fitting.forecasting.smoothing import in_blocks, judged, ratio, smoothed
from dcopt.histories.calendar import weekday
from dcopt.histories.history import History

log = logging.getLogger("dcopt")
# The chance that an item with no true effect passes the screen. No control takes out all of a moving level that the
# planner followed, so there the evidence must be stronger.
_SUSPECT, _SUSPECT_IF_MOVING = 0.02, 0.001
_NEAR_JUMP = 4  # periods
_IN_CHANGES = 3  # standard errors
_LAST, _LATELY = 0.1, 8  # half-lives of past stock, in periods


@dataclass(frozen=True, eq=False)
class Effects:
    """What each channel's stock does to each series. The arrays are (series, channels)."""

    estimate: Array  # NaN where it cannot be told
    error: Array
    used: Array
    reason: Array
    patched: Array  # the series for which a mean stands in for some stock levels
    too_short: Array  # and those with too few periods for the controls
    regressions: dict[int, Fitted] = field(default_factory=dict)  # by series; they replace the forecast


def effects_of(history: History, found: Forecast, controls: Controls, horizons: Array) -> Effects:
    """Under the default controls, only items that the screen suspects of an effect get a regression."""
    model, sales = history.model, found.sales
    item, channel = np.divmod(history.positions, len(model.channels))
    stocks, patched = _stocks(history, sales.seen)
    uneven = model.delay[item] != model.delay[item, channel, None]
    effects = _screened(history, found, stocks, uneven, patched, by_weekday="weekday" in controls.names)

    channels = model.present.sum(axis=1)
    tests = np.bincount(item)[item] * channels[item]
    chance = np.where(_moving(found), _SUSPECT_IF_MOVING, _SUSPECT) / tests
    credible = _credible(found, stocks)
    suspect = np.any(
        credible & (np.abs(effects.estimate) > -special.ndtri(chance / 2)[:, None] * effects.error), axis=1
    )
    live = sales.seen.any(axis=0) & ~sales.dead
    chosen = np.unique(item[live & (suspect | (not controls.plain))])
    for done, (one, *ends) in enumerate(zip(chosen, *np.searchsorted(item, [chosen, chosen + 1]), strict=True), 1):
        if done % 100 == 0:
            log.info("fitting item %d of %d by regression", done, chosen.size)
        rows = {int(channel[row]): row for row in range(*ends) if live[row]}
        try:
            estimates = {
                at: _estimate(found, controls, row, stocks[:, :, row].T, uneven[row], horizons[row])
                for at, row in rows.items()
            }
            settle(estimates, channels[one], {at: credible[row] for at, row in rows.items()})
        except SolverError as error:
            raise SolverError(f"item {model.items[one]!r}: {error}") from None
        for at, row in rows.items():
            _enter(effects, row, estimates[at], plain=controls.plain)
    own = channel[:, None] == np.arange(len(model.channels))
    effects.reason[own & (effects.reason == NOISE) & too_weak_to_repel(effects.estimate, effects.error)] = UNLIKELY
    return effects


def _moving(found: Forecast) -> Array:
    return np.asarray(found.yearly | ~found.levels.steady)


def _credible(found: Forecast, stocks: Array) -> Array:
    """(series, channels): false where the level moves, unless changes in sales follow changes in that stock.

    A planner may know the level better than any forecast. That hardly shows in changes from one period to the next.
    """

    def follows(demand: Array, exposure: Array, stocks: Array) -> Array:
        weights = ((exposure[1:] > 0) & (exposure[:-1] > 0)) * np.minimum(exposure[1:], exposure[:-1])
        sales, levels = (
            np.diff(np.nan_to_num(each) / np.where(exposure > 0, exposure, 1), axis=-2) for each in (demand, stocks)
        )
        estimate, error = first_estimates((sales * weights).T, np.empty((*weights.T.shape, 0)), levels.T, weights.T)
        return np.asarray(np.abs(estimate) > _IN_CHANGES * error).T

    credible, rows = np.ones((found.usual.size, len(stocks)), bool), np.flatnonzero(_moving(found))
    if rows.size and not np.isnan(stocks[:, 0]).all():
        credible[rows] = in_blocks(follows, found.demand[:, rows], found.exposure[:, rows], stocks[..., rows]).T
    return credible


def _stocks(history: History, seen: Array) -> tuple[Array, Array]:
    """(channels, periods, series): the stock of each series' item, and the series where it has gaps filled."""
    width, own = len(history.model.channels), history.stock.T
    if np.isnan(own).all():
        return np.broadcast_to(np.nan, (width, *own.shape)), np.zeros(own.shape[1], bool)
    wanted = history.positions // width * width + np.arange(width)[:, None]
    source = np.minimum(np.searchsorted(history.positions, wanted), history.positions.size - 1)
    stocks, patched = np.empty((width, *own.shape)), np.zeros(own.shape[1], bool)
    for at, rows in enumerate(source):
        stock = np.where(history.positions[rows] == wanted[at], own[:, rows], np.nan)
        known = seen & ~np.isnan(stock)
        mean = np.where(known.any(axis=0), ratio(np.sum(stock, axis=0, where=known), known.sum(axis=0)), np.nan)
        stocks[at] = np.where(known, stock, mean)
        patched |= known.any(axis=0) & np.any(seen & ~known, axis=0)
    return stocks, patched


def _past_stock(stock: Array, exposure: Array) -> Array:
    """The last level of stock, and its level of late: (2, periods + 1, series), before each period and after the last.

    Stock that grows or jumps with demand is no effect. These and the forecast take out such movement, from the past
    alone, since later stock depends on today's sales.
    """
    return smoothed(np.nan_to_num(stock) * (exposure > 0), exposure, [_LAST, _LATELY])


def _screened(
    history: History, found: Forecast, stocks: Array, uneven: Array, patched: Array, *, by_weekday: bool
) -> Effects:
    codes, (estimate, error) = np.ones(uneven.shape, int), np.full((2, *uneven.shape), np.nan)
    if not np.isnan(stocks[:, 0]).all():
        days = weekday(history.dates)[:, None] == np.arange(1, 7 if by_weekday else 1)
        errors, step = found.demand - found.means, found.sales.step
        few = np.sum(found.sales.seen & ~found.sales.sold_out, axis=0) < FEWEST_FOR_EFFECTS
        arrays = errors * step, found.means, found.exposure, found.hidden, stocks, uneven.T, few, _moving(found)
        codes, estimate, error = (each.T for each in in_blocks(partial(_screen, days), *arrays))
    reason = np.array([NOISE, *REASONS[1:]], object)[codes]
    return Effects(estimate, error, np.zeros(codes.shape), reason, patched, np.zeros(patched.size, bool))


def _screen(
    days: Array,
    errors: Array,
    means: Array,
    exposure: Array,
    hidden: Array,
    stocks: Array,
    uneven: Array,
    few: Array,
    moving: Array,
) -> tuple[Array, Array, Array]:
    seen = exposure > 0
    calendar = np.broadcast_to(days.astype(float), (few.size, *days.shape))
    codes = unidentified(calendar, stocks.T, seen.T.astype(float), uneven.T, few)
    last, lately = np.stack([_past_stock(each, exposure)[:, :-1] * exposure for each in stocks], axis=1)
    drift = np.array([means, *lately, *(last * moving)])  # steady demand has no jump to follow
    told = np.where(codes[:, None] == 0, stocks.T, 0)
    weights = judged(seen) * (1 - hidden)
    estimates = first_estimates(errors.T, np.concatenate([calendar, drift.T], axis=2), told, weights.T)
    estimate, error = (np.where(codes == 0, each, np.nan).T for each in estimates)
    return codes.T, estimate, error


def _estimate(found: Forecast, controls: Controls, row: int, stocks: Array, uneven: Array, horizon: int) -> Estimate:
    """A series whose level moves gets its forecast as a further control."""
    sales, factors, exposure = found.sales, found.factors[:, row], found.exposure[:, [row]]
    moving = _moving(found)[row] and sales.seen[:, row].sum() >= FEWEST_FOR_EFFECTS
    kept = judged(sales.seen[:, [row]])[:, 0] if moving else sales.seen[:, row]
    if moving and (start := found.levels.start[row]):  # a promotion just before a jump can hide its date
        kept[max(start - _NEAR_JUMP, 0) : start + _NEAR_JUMP] = False
    needed, periods = (np.arange(factors.size) < horizon) & (factors > 0), int(kept.sum())
    design = controls.design(row, kept, needed)
    far = out_of_reach(design, periods, needed)
    if moving:
        paths = np.column_stack([found.levels.path[:, row], *_past_stock(stocks, exposure)])
        drift = np.vstack([(paths[:-1] * exposure)[kept], paths[-1] * factors[:, None]])
        # Some shapes add their controls and others multiply them, so the forecast comes in both forms.
        design = np.column_stack([design, drift, np.log(drift[:, 0] + 0.05 * found.usual[row])])
    series = Series(sales.counts[kept, row] * sales.step[row], sales.sold_out[kept, row])
    return Estimate(series, completed(design, periods), stocks[kept], uneven, far=far)


def _enter(effects: Effects, row: int, estimate: Estimate, *, plain: bool) -> None:
    for at, each in estimate.effects.items():
        effects.estimate[row, at], effects.error[row, at] = np.array([each.estimate, each.error], float)
        effects.used[row, at], effects.reason[row, at] = each.used, each.reason
    effects.too_short[row] = estimate.too_short and not plain
    if estimate.fitted is not None and (estimate.fitted.effects or not plain):
        effects.regressions[row] = estimate.fitted
