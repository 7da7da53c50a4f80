"""The shapes of demand that a fit chooses among."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any, ClassVar, Literal

import numpy as np
from scipy import special

from dcopt.common.values import Array
from dcopt.fitting.estimation.series import Series
from dcopt.fitting.forecasting.sales import INTERMITTENT

Spread = Literal["constant", "tied", "free"]  # tied follows the location, and free follows each control

_FEW = 10  # the mean below which counts are too coarse for a continuous shape alone
_ATOMS = (np.arange(200) + 0.5) / 200  # the quantiles that stand for a shape with no family of its own
_PERIODS_PER_PARAMETER = 20  # that did not sell out; with fewer, a flexible shape invents a tail
_MOST_SKEW = 1.5


class Shape(ABC):
    """A family of demand. Its indices are location, then the stock effects' shift, then its own parameters.

    Location and shift are scaled so that 1 is about one standard deviation of sales.
    """

    name: ClassVar[str]
    extras: ClassVar[int]  # how many parameters of its own, the first being its spread

    def __init__(self, series: Series, spread: Spread = "constant") -> None:
        self.series, self.spread = series, spread
        self.parameters = self.extras + (spread == "tied")

    @abstractmethod
    def log_chance(self, indices: Array) -> Array:
        """The log of the chance of each period's interval."""

    @abstractmethod
    def entry(self, indices: Array, drawn: float) -> dict[str, Any]:
        """The `base_demand` of one period, in which stock effects account for `drawn` of demand."""

    def _samples(self, values: Array, weights: Array, drawn: float) -> dict[str, Any]:
        values = np.maximum(values, 0)
        step, digits = self.series.step, 4 - int(np.floor(np.log10(self.series.spread)))
        values, where = np.unique(
            np.round((np.round(values / step) * step if step else values) - drawn, digits), return_inverse=True
        )
        weights = np.bincount(where, weights)
        return {"distribution": "samples", "values": values.tolist()} | (
            {"weights": weights.tolist()} if np.ptp(weights) else {}
        )


class _Transformed(Shape):
    """Demand that some increasing function turns into a standard normal score."""

    @abstractmethod
    def _score(self, demand: Array, indices: Array) -> Array: ...

    def _scale(self, indices: Array) -> Array:
        return np.asarray(np.exp(indices[2] + (indices[-1] * indices[0] if self.spread == "tied" else 0)))

    def _standard(self, demand: Array, indices: Array) -> Array:
        score = (demand - self.series.centre) / self.series.spread
        return np.asarray((score - indices[0] - indices[1]) / self._scale(indices))

    def log_chance(self, indices: Array) -> Array:
        low, high = (self._score(end, indices) for end in self.series.ends)
        flip = low > 0  # keep to the left tail, where the distribution function is accurate
        below, upto = (
            special.log_ndtr(np.where(flip, -high, low)),
            special.log_ndtr(np.where(flip, -low, high)),
        )
        return np.asarray(upto + np.log(-np.expm1(below - upto)))


class Normal(_Transformed):
    name, extras = "normal", 1

    def _score(self, demand: Array, indices: Array) -> Array:
        return self._standard(demand, indices)

    def entry(self, indices: Array, drawn: float) -> dict[str, Any]:
        mean, sd = (
            self.series.centre + self.series.spread * indices[0],
            self.series.spread * float(self._scale(indices)),
        )
        if mean < 3.1 * sd:  # too much of it would lie below zero
            return self._samples(mean + sd * special.ndtri(_ATOMS), np.ones(_ATOMS.size), drawn)
        return {"distribution": "normal", "mean": mean - drawn, "sd": sd}


class Skewed(_Transformed):
    """The sinh-arcsinh family: the normal, with a skew and with heavier or lighter tails."""

    name, extras = "skewed", 3

    def _form(self, indices: Array) -> tuple[Array, Array]:
        """Skew and lightness of tails. Both are bounded, or sell-outs could be explained by demand without end."""
        return _MOST_SKEW * np.tanh(indices[3] / _MOST_SKEW), 0.8 + 0.2 * np.exp(2 * indices[4])

    def _score(self, demand: Array, indices: Array) -> Array:
        skew, tails = self._form(indices)
        inner = self._standard(demand, indices) / tails + np.sinh(skew / tails)
        return np.asarray(np.sinh(tails * np.arcsinh(inner) - skew))

    def entry(self, indices: Array, drawn: float) -> dict[str, Any]:
        skew, tails = self._form(indices)
        standard = tails * (np.sinh((np.arcsinh(special.ndtri(_ATOMS)) + skew) / tails) - np.sinh(skew / tails))
        values = self.series.centre + self.series.spread * (indices[0] + self._scale(indices) * standard)
        return self._samples(values, np.ones(_ATOMS.size), drawn)


class LogNormal(_Transformed):
    """Controls multiply demand here, so stock effects, which add to it, have no place."""

    name, extras = "lognormal", 1

    def _logs(self, indices: Array) -> tuple[Array, Array]:
        width = min(self.series.spread / self.series.centre, 1.0)
        return np.log(self.series.centre) + width * indices[0], width * np.exp(indices[2])

    def _score(self, demand: Array, indices: Array) -> Array:
        location, sigma = self._logs(indices)
        return np.asarray((np.log(np.maximum(demand, 0)) - location) / sigma)

    def entry(self, indices: Array, drawn: float) -> dict[str, Any]:
        location, sigma = self._logs(indices)
        mean = np.exp(location + sigma**2 / 2)
        return {"distribution": "lognormal", "mean": mean, "sd": mean * np.sqrt(np.expm1(sigma**2))}


class Poisson(Shape):
    """Counts of the series' step."""

    name, extras = "poisson", 0

    def _mean(self, indices: Array) -> Array:
        centre, spread = self.series.centre / self.series.step, self.series.spread / self.series.step
        return np.asarray(
            np.maximum(centre * np.exp(min(spread / centre, 1.0) * indices[0]) + spread * indices[1], 1e-6 * centre)
        )

    def _log_mass(self, counts: Array, indices: Array) -> Array:
        mean = self._mean(indices)
        return np.asarray(counts * np.log(mean) - mean - special.gammaln(counts + 1))

    def _at_least(self, counts: Array, indices: Array) -> Array:
        return np.asarray(special.gammainc(counts, self._mean(indices)))

    def _variance(self, indices: Array) -> Array:
        return self._mean(indices)

    def log_chance(self, indices: Array) -> Array:
        sales, out = self.series.counts, self.series.sold_out
        logs = self._log_mass(sales, indices)
        tail = np.where(sales[out] > 0, self._at_least(np.maximum(sales[out], 1), indices[..., out]), 1.0)
        logs[..., out] = np.maximum(np.log(tail), logs[..., out])  # the mass stands in where the tail underflows
        return logs

    def entry(self, indices: Array, drawn: float) -> dict[str, Any]:
        mean, sd = float(self._mean(indices)), float(np.sqrt(self._variance(indices)))
        if drawn or self.series.step != 1:
            counts = np.arange(max(int(mean - 8 * sd), 0), int(mean + 12 * sd) + 5, max(int(sd / 20), 1), dtype=float)
            mass = np.exp(self._log_mass(counts, indices))
            likely = mass > 1e-7 * mass.max()
            return self._samples(self.series.step * counts[likely], mass[likely], drawn)
        if sd**2 > 1.001 * mean:
            return {"distribution": "negative_binomial", "mean": mean, "sd": sd}
        return {"distribution": "poisson", "mean": mean}


class NegativeBinomial(Poisson):
    name, extras = "negative_binomial", 1

    def _size(self, indices: Array) -> Array:
        centre, variance = self.series.centre / self.series.step, (self.series.spread / self.series.step) ** 2
        return np.asarray(centre**2 / max(variance - centre, variance / 10) * np.exp(-2 * indices[2]))

    def _log_mass(self, counts: Array, indices: Array) -> Array:
        mean, size = self._mean(indices), self._size(indices)
        ways = special.gammaln(counts + size) - special.gammaln(size) - special.gammaln(counts + 1)
        return np.asarray(ways - size * np.log1p(mean / size) - counts * np.log1p(size / mean))

    def _at_least(self, counts: Array, indices: Array) -> Array:
        mean, size = self._mean(indices), self._size(indices)
        return np.asarray(special.betainc(counts, size, mean / (mean + size)))

    def _variance(self, indices: Array) -> Array:
        mean = self._mean(indices)
        return np.asarray(mean + mean**2 / self._size(indices))


def shapes_for(series: Series, *, effects: bool, controls: int) -> Iterator[Shape]:
    """The shapes to try on a series with this many controls, the simplest first."""
    counts = series.step > 0
    intermittent = counts and np.mean(series.sales == 0) >= INTERMITTENT
    # A count's spread grows with its mean, stock effects included, which would bias effects that only shift demand.
    if intermittent or (counts and (series.centre < _FEW * series.step or not effects)):
        yield from (NegativeBinomial(series), Poisson(series))
    if intermittent:
        return
    yield Normal(series)
    if not effects:
        yield LogNormal(series)
    affordable = np.sum(~series.sold_out) / _PERIODS_PER_PARAMETER
    spreads: dict[Spread, int] = {"constant": 0, "tied": 1, "free": controls} if controls else {"constant": 0}
    for spread, more in spreads.items():
        for kind in (Normal, Skewed) if more else (Skewed,):
            if 2 + kind.extras + more <= affordable:
                yield kind(series, spread)
