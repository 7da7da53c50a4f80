"""From a forecast to a distribution for each series, and its multipliers in the periods ahead."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from dcopt.common.values import Array
from dcopt.demand.counts import NegativeBinomial, Poisson
from dcopt.demand.demand import Group
from dcopt.demand.families import Constant, Gamma, LogNormal, Normal
from dcopt.demand.samples import Empirical
from dcopt.fitting.forecasting import spread
from dcopt.fitting.forecasting.forecast import Forecast
from dcopt.fitting.forecasting.smoothing import in_blocks, ratio

_FAR = 0.005  # the most chance that demand beyond a ceiling may have
_POISSON = 0.05  # the excess below which counts are taken as Poisson
_MOST = 1.5  # times the largest sale, which no mean passes
_MOST_PACKS = 200  # in a list of samples
_FEWEST_FOR_SHAPE = 20  # periods that did not sell out
_MARGIN = 2  # the gain in log-likelihood that another family must bring


@dataclass(frozen=True, eq=False)
class Demands:
    """Each series' base demand, in units."""

    groups: list[Group]  # by the places of the series
    shapes: Array  # the name of each one's family
    multipliers: Array  # (periods ahead, series)
    held_back: Array  # where the forecast was cut to stay near what has been sold
    mean: Array


def demands_of(found: Forecast, horizons: Array) -> Demands:
    """Counts are negative binomial and other amounts gamma, unless a steady series shows another family."""
    sales, covered = found.sales, np.arange(len(found.ahead))[:, None] < horizons
    shapes = np.where(sales.whole, "negative_binomial", "gamma").astype(object)
    scale, squared_cv = _other_families(found, shapes)
    top = np.maximum(sales.counts.max(axis=0), found.estimate)
    ahead = np.minimum(found.ahead * scale, _MOST * top)
    ceiling = 2 * np.clip(found.demand.max(axis=0), top, _MOST * top) + 1
    peak, total = np.max(ahead * covered, axis=0), np.sum(ahead * covered, axis=0)

    # A season keeps a negative binomial's shape, so choose the shape that gives the horizon its variance.
    variance = found.widening * np.sum(
        covered * ahead * (1 + spread.excess_at(ahead, found.usual, found.excess)), axis=0
    )
    wanted = ratio(variance - total, np.sum(covered * ahead**2, axis=0))
    allowed = _near_sales(np.maximum(peak, 1e-9), np.maximum(wanted, 1e-12), ceiling)
    mean = np.where(ahead[0] > 0, ahead[0], peak)
    counted = np.isnan(squared_cv)
    sd = np.sqrt(np.where(counted, mean + allowed * mean**2, squared_cv * found.widening * mean**2))
    shapes[counted & sales.whole & (allowed * peak < _POISSON)] = "poisson"

    unvarying = np.all((sales.counts == top) | ~sales.seen, axis=0) & ~sales.sold_out.any(axis=0)
    shapes[(mean == 0) | (unvarying & (sales.seen.sum(axis=0) >= 5))] = "as sold"
    shapes[counted & (sales.step != 1) & (shapes != "as sold") & (mean + 12 * sd > _MOST_PACKS)] = "gamma"
    held_back = counted & (allowed < 0.5 * wanted) | np.any(covered & (ahead < 0.999 * found.ahead * scale), axis=0)
    groups = _groups(shapes, mean, sd, sales.step)
    multipliers = np.where(mean > 0, ratio(ahead, mean), 1)
    return Demands(groups, shapes, multipliers, held_back & (mean > 0), mean * sales.step)


def _near_sales(peak: Array, overdispersion: Array, ceiling: Array) -> Array:
    """Each 1 / shape, lowered until demand beyond the ceiling is as rare as it should be."""
    found, rows = overdispersion.copy(), np.arange(peak.size)
    for _ in range(30):
        excess = found[rows] * peak[rows]
        rows = rows[(spread.at_least(ceiling[rows] + 1, peak[rows], excess) > _FAR) & (excess > _POISSON)]
        if not rows.size:
            break
        found[rows] *= 0.8
    return found


def _other_families(found: Forecast, shapes: Array) -> tuple[Array, Array]:
    """Write normal or lognormal into `shapes` where they fit better. Gives a factor on the mean, and the CV²."""
    sales = found.sales
    scale, squared_cv = np.ones(shapes.size), np.full(shapes.size, np.nan)
    told = np.sum(sales.seen & ~sales.sold_out, axis=0)
    positive = np.all((sales.counts > 0) == sales.seen, axis=0)
    rows = np.flatnonzero(found.levels.steady & positive & (told >= _FEWEST_FOR_SHAPE))
    if rows.size:
        own = (sales.counts, sales.sold_out, sales.seen, found.means, found.usual, found.excess)
        best, scale[rows], squared_cv[rows] = in_blocks(_best_family, *(each[..., rows] for each in own))
        shapes[rows] = np.choose(best, [shapes[rows], "normal", "lognormal"])
    return scale, squared_cv


def _best_family(
    counts: Array, sold_out: Array, seen: Array, means: Array, usual: Array, excess: Array
) -> tuple[Array, Array, Array]:
    counted = spread.log_likelihood(counts, sold_out, seen, means, spread.excess_at(means, usual, excess))
    shares = np.where(seen, np.maximum(counts - 0.5 * sold_out, 0.25) / means, 1)
    exact = seen & ~sold_out
    counted -= np.sum(exact * special.gammaln(counts + 1), axis=0)
    mean, sd, normal = _censored_normal(shares, sold_out, seen)
    location, sigma, lognormal = _censored_normal(np.log(shares), sold_out, seen)
    normal -= np.sum(exact * np.log(means), axis=0)
    lognormal -= np.sum(exact * np.log(shares * means), axis=0)
    # A normal must not reach below zero, and a lognormal's tail must have been seen, not imagined.
    normal[mean < 3.1 * sd] = lognormal[sigma**2 > np.log(exact.sum(axis=0)) / 4] = -np.inf
    best, sigma = np.argmax([counted + _MARGIN, normal, lognormal], axis=0), np.minimum(sigma, 5)
    scale = np.choose(best, [1, mean, np.exp(location + sigma**2 / 2)])
    return best, scale, np.choose(best, [np.nan, (sd / mean) ** 2, np.expm1(sigma**2)])


def _censored_normal(values: Array, sold_out: Array, seen: Array) -> tuple[Array, Array, Array]:
    """Each series' mean, standard deviation and log-likelihood, by expectation and maximisation."""
    exact, periods = seen & ~sold_out, seen.sum(axis=0)
    edges, own = values[sold_out], np.nonzero(sold_out)[1]
    total, squares = np.sum(exact * values, axis=0), np.sum(exact * values**2, axis=0)
    first, second = edges, edges**2
    for _ in range(25 if edges.size else 1):
        mean = (total + np.bincount(own, first, periods.size)) / periods
        sd = np.sqrt(np.maximum((squares + np.bincount(own, second, periods.size)) / periods - mean**2, 1e-12))
        scores = (edges - mean[own]) / sd[own]
        lift = sd[own] * np.sqrt(2 / np.pi) / special.erfcx(scores / np.sqrt(2))
        first, second = mean[own] + lift, mean[own] ** 2 + sd[own] ** 2 + lift * (edges + mean[own])
    density = np.sum(exact * (((values - mean) / sd) ** 2 / 2 + np.log(np.sqrt(2 * np.pi) * sd)), axis=0)
    return mean, sd, np.bincount(own, special.log_ndtr(-scores), periods.size) - density


def _groups(shapes: Array, mean: Array, sd: Array, step: Array) -> list[Group]:
    packs = np.isin(shapes, ("poisson", "negative_binomial")) & (step != 1)
    groups: list[Group] = []
    for name in np.unique(shapes[~packs]).tolist():
        rows = np.flatnonzero((shapes == name) & ~packs)
        moments = rounded(mean[rows] * step[rows]), rounded(sd[rows] * step[rows])
        if name in ("as sold", "poisson"):
            groups.append((rows, (Poisson if name == "poisson" else Constant)(moments[0])))
        else:
            family = {each.name: each for each in (NegativeBinomial, Gamma, Normal, LogNormal)}[name]
            least = np.sqrt(moments[0]) * (1 + 1e-6) * (family is NegativeBinomial)
            groups.append((rows, family(moments[0], np.maximum(moments[1], least))))
    if (rows := np.flatnonzero(packs)).size:
        counts = np.arange(int(np.max(mean[rows] + 12 * sd[rows])) + 5.0)
        excess = np.maximum(sd[rows] ** 2 / mean[rows] - 1, 1e-6)
        mass = np.exp(spread.log_mass(counts, mean[rows, None], excess[:, None]))
        groups.append((rows, Empirical(rounded(counts * step[rows, None], 12), np.round(mass, 6))))
    return groups


def rounded(values: Array, digits: int = 6) -> Array:
    """To so many significant digits, for a model file that can be read."""
    scale = 10.0 ** np.clip(digits - 1 - np.floor(np.log10(np.where(values != 0, np.abs(values), 1))), 0, 22)
    return np.asarray(np.round(values * scale) / scale)
