"""The stock effects that a model gets: each series' estimates, drawn towards the catalogue's, and clear of noise."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from dcopt.common.values import Array
from dcopt.fitting.estimation.equation import expected, newton_step
from dcopt.fitting.estimation.instruments import NOT_ON_SHOW, REASONS, SHARED_SELL_OUTS, instruments, screened
from dcopt.fitting.forecasting.families import rounded
from dcopt.fitting.forecasting.forecast import Evidence, Forecast
from dcopt.fitting.forecasting.pooling import pooled
from dcopt.fitting.forecasting.smoothing import average, in_blocks, ratio, residuals, smoothed, sums_before, total
from dcopt.histories.history import History
from dcopt.model.catalogue import is_source
from dcopt.model.sharing.serving import as_at_sources

_PEERS = 5  # series from which they tell something of each other's effects
_REACH = 2  # the half-life of the periods that one is compared with, where the level moves
_STEADY_REACH = 0.15  # and where it does not, as a share of the periods that have shown so
_ANSWERED = (1, 3)  # half-lives of the past sales that a planner may go by
_MOST_STEPS, _SETTLED = 6, 0.1  # standard errors
_FEWEST_ALONE = 30  # periods that did not sell out, for an effect that other items do not bear out
# The chance that an item, or a catalogue, with no true effect gets one. A moving level leaves more room for error.
_FALSE_ALARM, _FALSE_ALARM_IF_MOVING = 0.01, 0.001
_NEARLY_SURE = 0.9  # the chance of an effect, below which an item has no score where the catalogue shares none
_REPELLING = -5  # standard errors, from which a channel's stock may count against its own demand
# As an elasticity: what a slightly wrong model can pass off as an effect, with no sell-outs and with nothing else.
# More items do not average it out, so it is added to the error of their mean.
_BIAS, _BIAS_OF_SELL_OUTS = 0.03, 0.1
_OFTEN = 0.15  # of periods. When a shared stock sells out, each channel's own demand helps set where its sales stop.
_AGAINST = 5  # twice the log-likelihood ratio of no effect to the one found, from which that is dropped
BACKWARDS = "stock seems to follow its own period's sales. See --stock-at, and check the dates of the counts"
NOISE = "it could be noise"
_UNLIKELY = f"stock seldom drives its own demand away, so that takes {-_REPELLING} standard errors"
_OFFSET = "weak, but kept to offset that stock's own effect"
_SHARED = "weak alone, but other items bear it out"


class Pooled(NamedTuple):
    """Estimates of one kind, shaped (channels, series), and what the catalogue makes of them."""

    estimate: Array  # NaN where it cannot be told
    error: Array
    value: Array  # the posterior mean
    score: Array  # that over its standard deviation
    shared: Array  # where the catalogue as a whole shows an effect that the series has part in
    means: dict[tuple[int, int], tuple[int, float, float]]  # by channel of demand and of stock: series, mean, error


class Effects(NamedTuple):
    """What each channel's stock does to each series. Arrays are (channels, series)."""

    linear: Pooled
    elasticities: Pooled  # the effect of the series' own stock, in that other form
    used: Array
    reason: Array
    usual: Array  # the stock at which the forecast holds, with the periods ahead in front
    shown: Array  # (periods, series): the factor that the effects put on past demand
    patched: Array  # the series for which a mean stands in for some stock levels


def effects_of(evidence: Evidence, found: Forecast) -> Effects:
    history, sales, exposure = evidence.history, found.sales, found.exposure
    channel, width = history.positions % len(history.model.channels), len(history.model.channels)
    own = channel == np.arange(width)[:, None]
    effects = np.zeros(own.shape)
    if np.isnan(history.stock).all():
        none = _pooled(channel, effects, effects, effects + np.inf)
        return Effects(none, none, effects, np.full(own.shape, REASONS[1], object), effects[None], effects, own[0] < 0)

    stocks, patched = _stocks(history, sales.seen)
    half_life = np.maximum(found.levels.half_life, _REACH)
    codes, weights, usual = _instruments(evidence, found, stocks / sales.step, half_life)
    stocks = np.nan_to_num(stocks) * sales.seen[:, None] / sales.step
    usual, ahead = np.split(np.clip(usual, 0, stocks.max(axis=0)), [len(stocks)])
    above = (stocks - usual) * (codes == 0)
    data = sales.sold_out, half_life, sales.counts, weights, above, exposure
    bias = _BIAS + _BIAS_OF_SELL_OUTS * average(sales.sold_out, sales.seen)
    turnover = np.minimum(ratio(found.demand.sum(axis=0), stocks.sum(axis=0)), 1e6)
    demand, unsure = found.demand, np.zeros(exposure.shape)
    for step in range(_MOST_STEPS):  # each from the pooled effects, which are steadier than the series' own
        estimate, error, demand, unsure = in_blocks(partial(newton_step, step > 0), demand, unsure, effects, *data)
        linear = _pooled(channel, bias * turnover, estimate, error)
        before, effects = effects, linear.value
        if step and np.sum(np.abs(effects - before) / error) <= _SETTLED * np.isfinite(error).sum():
            break

    # An elasticity must explain what the linear effect does of the instrument's sum.
    demand = demand.astype(float)
    at_usual, _ = in_blocks(expected, demand, effects, above, exposure, half_life)
    logs = at_usual[:, None] * np.log((stocks + 0.5) / (usual + 0.5))
    per_effect = ratio(*(np.abs(total(weights, each)) for each in (above, logs))) * own
    errors = np.where(per_effect > 0, error, np.inf) * np.maximum(per_effect, 1e-9)
    elasticities = _pooled(channel, bias * own, estimate * per_effect, errors)

    used, reason = _settled(history, found, linear)
    # What other items suggest must not explain more than all of this one's demand.
    used = rounded(np.where(np.abs(estimate) > 2 * error, used, np.clip(used, -turnover, turnover)) * ~sales.dead)
    drawn = np.sum(above * used, axis=1) * found.steady
    if drawn.any() and _runs_backwards(found, demand, drawn):
        used, reason = 0 * used, np.where(used != 0, BACKWARDS, reason)
    reason = np.where(codes > 0, np.array(REASONS, object)[codes], reason)
    at_own = at_usual
    if used.any():
        at_usual, at_own = in_blocks(expected, demand, used, above, exposure, half_life)
    return Effects(linear, elasticities, used, reason, ahead * sales.step, at_own / at_usual, patched)


def _instruments(evidence: Evidence, found: Forecast, stocks: Array, half_life: Array) -> tuple[Array, ...]:
    """Codes of `REASONS`, instruments, and the usual stock in the past and ahead, which the forecast has taken up.

    The last is what the controls predict, moved to its level of late. Other items' stock is a further control: an
    occasion that all were stocked for is no effect.
    """
    model, sales, past = evidence.history.model, found.sales, len(stocks)
    item, channel = np.divmod(evidence.history.positions, len(model.channels))
    exposure = np.vstack([found.exposure, found.factors])
    shares = np.nan_to_num(ratio(stocks, average(stocks, sales.seen[:, None])) - 1, posinf=0) * sales.seen[:, None]
    others = (shares.sum(axis=2, keepdims=True) - shares * np.bincount(item)[item]) * (item.max() + 1 >= _PEERS)
    stocks, others = (np.pad(each, ((0, len(exposure) - past), (0, 0), (0, 0)), "edge") for each in (stocks, others))
    seen, exact = np.vstack([sales.seen, found.factors < 0]), np.sum(sales.seen & ~sales.sold_out, axis=0)
    delay = as_at_sources(model, model.delay)
    uneven = (delay[item] != delay[item, channel, None]).T

    def screen(exposure: Array, series: Array, stocks: Array, seen: Array, others: Array) -> tuple[Array, ...]:
        demand, means = found.demand.take(series, 1), found.means.take(series, 1)
        controls = np.hstack([exposure[:, None], others, evidence.controls.columns(series)])
        codes, left = screened(controls, stocks, seen, uneven[:, series], exact[series])
        lately = ratio(*(sums_before(each, half_life[series])[past] for each in (left * seen[:, None], exposure)))
        usual = (np.nan_to_num(stocks) - left + lately * exposure[:, None]) * (exposure > 0)[:, None]
        # Stock that answers earlier sales is no instrument, as a good spell lasts for a while and then fades.
        earlier = np.stack([means, *smoothed(demand * seen[:past], seen[:past], _ANSWERED)[:, :-1]], axis=1)
        return codes, usual, residuals(left[:past], np.hstack([controls[:past], earlier]), exposure[:past] > 0)

    codes, usual, free = in_blocks(screen, exposure, np.arange(item.size), stocks, seen, others)
    codes = np.where(is_source(model.supplied_by)[item].T, NOT_ON_SHOW, codes)
    sharing = np.bincount(evidence.history.holders)[evidence.history.holders] > 1
    codes = np.where(sharing & (average(sales.sold_out, sales.seen) > _OFTEN), SHARED_SELL_OUTS, codes)
    reach = np.maximum(_STEADY_REACH * sales.seen.sum(axis=0) * found.steady, _REACH)
    return codes, in_blocks(instruments, free * (codes == 0), found.exposure, reach), usual


def _runs_backwards(found: Forecast, demand: Array, drawn: Array) -> bool:
    """Where stock rises after good sales, a true effect makes sales rise again. Stock that was set later does not."""
    variances = found.usual * (1 + found.excess) * found.exposure
    earlier = (smoothed(demand, found.exposure, _REACH)[:-1] * found.exposure)[:, None]
    weights = instruments(earlier, found.exposure, np.array([len(demand) / 2]))[:, 0] * drawn.any(axis=0)
    weights /= np.sqrt(np.sum(weights**2 * variances, axis=0) * drawn.any(axis=0).sum()) + 1e-12
    error = max(np.linalg.norm(np.sum(weights * (demand - found.means), axis=1)), 1.0)  # items share good periods
    seen, due = np.sum(weights * demand) / error, np.sum(weights * drawn) / error
    return bool(due > 0 and seen > -3 and (seen - due) ** 2 - seen**2 > _AGAINST)


def _stocks(history: History, seen: Array) -> tuple[Array, Array]:
    """(periods, channels, series): the stock of each series' item, and the series where it has gaps filled."""
    width, own = len(history.model.channels), history.stock.T
    wanted = history.positions // width * width + np.arange(width)[:, None]
    source = np.minimum(np.searchsorted(history.positions, wanted), history.positions.size - 1)
    stocks = np.where(history.positions[source] == wanted, own.take(source, 1), np.nan)
    known = seen[:, None] & ~np.isnan(stocks)
    mean = np.where(known.any(axis=0), ratio(np.sum(stocks, axis=0, where=known), known.sum(axis=0)), np.nan)
    return np.where(known, stocks, mean), np.any(known.any(axis=0) & (seen[:, None] & ~known), axis=(0, 1))


def _pooled(channel: Array, bias: Array, estimate: Array, error: Array) -> Pooled:
    """Series are alike if they have the same channel of demand, and the same of stock."""
    told = np.isfinite(error)
    found = Pooled(np.where(told, estimate, np.nan), error, estimate * told, estimate / error, told & False, {})
    # Alone, an effect that is kept is more likely too high than too low, and too high costs more (James and Stein).
    found.value[:] *= np.where(found.score > 1, 1 - np.maximum(found.score, 1) ** -2, 1)
    for to, of in np.ndindex(len(error), len(error)):
        if (rows := np.flatnonzero((channel == to) & told[of])).size < _PEERS:
            continue
        pool, noise = pooled(estimate[of, rows], error[of, rows], widest=1), error[of, rows] ** 2
        slack, trust = average(bias[of, rows], 1 / (noise + pool.variance)), pool.variance / (pool.variance + noise)
        value = pool.centre + trust * (estimate[of, rows] - pool.centre)
        found.value[of, rows] = pool.affected * value
        found.score[of, rows] = (pool.affected > _NEARLY_SURE) * value / np.sqrt(trust * noise + slack**2)
        found.means[to, of] = rows.size, pool.mean, (doubt := float(np.hypot(pool.error, slack)))
        clear = (pool.mean if to == of else abs(pool.mean)) > -special.ndtri(_FALSE_ALARM / 2) * doubt
        found.shared[of, rows] = clear & (pool.affected > 0.5) & (value * pool.mean > 0)
    return found


def _settled(history: History, found: Forecast, linear: Pooled) -> tuple[Array, Array]:
    """The effects to use, and the reason for each that is zero, or that is used though weak.

    An effect is clear if the catalogue shares it, or if chance would seldom give the item one so strong. With no clear
    effect, an item gets none. With one, the others need the usual 95% only. And where a stock draws demand, what it
    seems to take from another channel is kept on weaker evidence still: leaving that out would count moved demand as
    new, and overstock.
    """
    model, sales = history.model, found.sales
    item, channel = np.divmod(history.positions, len(model.channels))
    own, usual = channel == np.arange(len(model.channels))[:, None], special.ndtri(0.975)
    alone = linear.estimate / linear.error
    unlikely = own & (linear.score < 0) & (alone > _REPELLING)
    enough = np.sum(sales.seen & ~sales.sold_out, axis=0) >= _FEWEST_ALONE
    scores = linear.score * ~unlikely * enough
    tests = np.bincount(item)[item] * model.present.sum(axis=1)[item]
    chance = np.where(found.steady, _FALSE_ALARM, _FALSE_ALARM_IF_MOVING) / tests
    clear = np.any(linear.shared | (np.abs(scores) > -special.ndtri(chance / 2)), axis=0)
    strong = linear.shared | ((np.bincount(item, clear)[item] > 0) & (np.abs(scores) > usual))
    draws = np.zeros(model.shape, bool)
    draws[item, channel] = np.any(own & strong & (linear.value > 0), axis=0)
    offsets = ~strong & draws[item].T & (scores < -1)
    reasons = {_SHARED: strong & (np.abs(alone) < usual), None: strong, _OFFSET: offsets}
    reasons[_UNLIKELY] = own & (alone < -usual) & (alone > _REPELLING)
    reason = np.select(list(reasons.values()), [np.array(each, object) for each in reasons], np.array(NOISE, object))
    return linear.value * (strong | offsets), reason
