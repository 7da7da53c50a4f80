"""From a regression's demand in each period ahead to a model's form: one distribution, and multipliers on it."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from dcopt.common.values import Array
from dcopt.demand.demand import Group
from dcopt.demand.families import FAMILIES
from dcopt.demand.samples import Empirical, Samples
from dcopt.fitting.estimation.catalogue import Effects
from dcopt.fitting.forecasting.families import FAR, Demands, ceilings, near_sales
from dcopt.fitting.forecasting.forecast import Forecast
from dcopt.fitting.forecasting.smoothing import ratio

Entry = dict[str, Any]  # a `base_demand`


def with_regressions(demands: Demands, found: Forecast, effects: Effects, horizons: Array) -> Demands:
    """A regression's demand in place of the forecast, held back where it reaches far beyond anything sold."""
    shapes, multipliers, held_back = demands.shapes.copy(), demands.multipliers.copy(), demands.held_back.copy()
    ceiling, entries = ceilings(found), {}
    for row, fitted in effects.regressions.items():
        widening = 1 if found.levels.steady[row] else found.widening[row]
        entry, ratios = as_season(fitted.demands, found.factors[:, row] > 0, horizons[row], widening)
        limit = ceiling[row] * found.sales.step[row] / max(ratios.max(), 1)
        held_back[row] = not fitted.effects and bool(1 - _grouped({0: entry})[0][1].cdf(limit) > 2 * FAR)
        entries[row], shapes[row], multipliers[:, row] = entry, fitted.shape.name, ratios
        if held_back[row]:
            entries[row] = _within(_mean(entry), limit, found.sales.step[row])
            shapes[row] = entries[row]["distribution"]
    kept = [(rows, each, ~np.isin(rows, list(entries))) for rows, each in demands.groups]
    groups = [(rows[stays], each.take(np.flatnonzero(stays))) for rows, each, stays in kept]
    return Demands(groups + _grouped(entries), shapes, multipliers, held_back)


def as_season(entries: list[Entry], trading: Array, horizon: int, widening: float) -> tuple[Entry, Array]:
    """One entry and its multipliers, which give the first `horizon` periods their total mean and variance."""
    means, variances = (np.array([moment(each) for each in entries]) for moment in (_mean, _variance))
    covered = trading & (np.arange(trading.size) < horizon)
    first = int(np.argmax(covered & (means != 0) if means[covered].any() else trading))
    entry = entries[first]
    if means[first] and np.all(means[covered] / means[first] >= 0):
        ratios = trading * np.maximum(means / means[first], 0)
    else:  # stock effects can leave a base demand on both sides of zero, which no multiplier reaches
        ratios = trading * 1.0
        entry = _shifted(entry, means[covered].mean() - means[first]) if covered.any() else entry
    # A multiplier stretches the spread too, though controls may only shift demand. Counts come at another rate instead.
    stretched = variances[first] * np.sum(ratios[covered] ** 2)
    if stretched and entry["distribution"] not in ("poisson", "negative_binomial"):
        widening *= variances[covered].sum() / stretched
    return _widened(entry, widening), ratios


def _mean(entry: Entry) -> float:
    return float(entry["mean"] if "mean" in entry else np.average(entry["values"], weights=entry.get("weights")))


def _variance(entry: Entry) -> float:
    if "values" in entry:
        return float(np.average((np.array(entry["values"]) - _mean(entry)) ** 2, weights=entry.get("weights")))
    return float(entry["sd"] ** 2 if "sd" in entry else entry["mean"])


def _shifted(entry: Entry, by: float) -> Entry:
    return entry | ({"values": np.add(entry["values"], by)} if "values" in entry else {"mean": entry["mean"] + by})


def _within(mean: float, limit: float, step: float) -> Entry:
    """The widest demand that keeps below a limit, with this mean, or half the limit if that is less."""
    count = np.array([min(mean, limit / 2) / step])
    variance = count + count**2 * near_sales(count, np.ones(1), np.array([limit / step]))
    moments = {"mean": count.item() * step, "sd": np.sqrt(variance).item() * step}
    return {"distribution": "negative_binomial" if step == 1 else "gamma", **moments}


def _widened(entry: Entry, variance: float) -> Entry:
    """With the same mean, and its variance times this factor, as far as no value falls below the least."""
    if 0.95 < variance < 1.05:
        return entry
    mean, stretch = _mean(entry), np.sqrt(variance)
    if "values" in entry:
        values = np.array(entry["values"])
        least = values.min()
        above = np.maximum(mean + stretch * (values - mean) - least, 0)
        above *= ratio(mean - least, np.average(above, weights=entry.get("weights")))
        return entry | {"values": (least + above).round(6)}
    if entry["distribution"] == "poisson":
        entry = {"distribution": "negative_binomial", "mean": mean, "sd": np.sqrt(mean)}
    return entry | {"sd": entry["sd"] * stretch}


def _grouped(entries: Mapping[int, Entry]) -> list[Group]:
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
