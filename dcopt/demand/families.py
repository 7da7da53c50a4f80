"""The parametric families of base demand. A new one needs a class here and a place in `FAMILIES`.

Parameters are numbers, or arrays with one entry per row of a catalogue. Arguments broadcast against them.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
from scipy import special

from dcopt.common.values import Array
from dcopt.demand import incomplete_gamma
from dcopt.demand.count_table import FEWEST_ROWS, CountTable

Parameter = Any  # a float or an array of floats
Fault = tuple[Array, str, str]  # which rows, which parameter, and what it must be


class Distribution(ABC):
    """What the solvers need to know of base demand ε."""

    discrete: ClassVar[bool] = False

    @abstractmethod
    def expected(self) -> Array:
        """E ε."""

    @abstractmethod
    def cdf(self, z: Array) -> Array:
        """F(z), the chance that ε ≤ z."""

    @abstractmethod
    def quantile(self, p: Array) -> Array:
        """The least z with F(z) ≥ p."""

    @abstractmethod
    def shortage(self, z: Array) -> Array:
        """L(z) = E(ε − z)+."""

    @abstractmethod
    def take(self, rows: Array) -> Self:
        """The distributions of these rows."""

    @abstractmethod
    def describe(self, row: int) -> object:
        """The `base_demand` entry that gives this row's distribution."""


@dataclass(frozen=True, eq=False)
class Family(Distribution):
    """A distribution whose dataclass fields are the keys of `base_demand`."""

    name: ClassVar[str]

    @abstractmethod
    def faults(self) -> Iterator[Fault]:
        """The rules that the parameters may break."""

    @abstractmethod
    def certain(self) -> Array:
        """The rows with no spread. They are stored as constants, so no formula divides by zero."""

    def take(self, rows: Array) -> Self:
        return type(self)(**{key: values[rows] for key, values in vars(self).items()})

    def describe(self, row: int) -> dict[str, object]:
        values = {key: float(np.atleast_1d(values)[row]) for key, values in vars(self).items()}
        return {"distribution": self.name, **values}


@dataclass(frozen=True, eq=False)
class Constant(Family):
    """Demand known for certain."""

    value: Parameter
    name = "constant"
    discrete = True

    def faults(self) -> Iterator[Fault]:
        yield from ()

    def certain(self) -> Array:
        return np.zeros(np.shape(self.value), bool)

    def expected(self) -> Array:
        return np.asarray(self.value)

    def cdf(self, z: Array) -> Array:
        return np.where(z >= self.value, 1.0, 0.0)

    def quantile(self, p: Array) -> Array:
        return np.asarray(self.value + np.zeros_like(p))

    def shortage(self, z: Array) -> Array:
        return np.asarray(np.maximum(self.value - z, 0.0))


class _Ranged(Family):
    """A family between `low` and `high`."""

    low: Parameter
    high: Parameter

    def faults(self) -> Iterator[Fault]:
        yield self.low > self.high, "low", "at most high"

    def certain(self) -> Array:
        return np.asarray(self.low == self.high)

    def _share(self, z: Array) -> Array:
        return np.asarray(np.clip((z - self.low) / (self.high - self.low), 0.0, 1.0))


@dataclass(frozen=True, eq=False)
class Uniform(_Ranged):
    """Any amount from `low` to `high`, all as likely."""

    low: Parameter
    high: Parameter
    name = "uniform"

    def expected(self) -> Array:
        return np.asarray((self.low + self.high) / 2)

    def cdf(self, z: Array) -> Array:
        return self._share(z)

    def quantile(self, p: Array) -> Array:
        return np.asarray(self.low + p * (self.high - self.low))

    def shortage(self, z: Array) -> Array:
        inside = (self.high - self.low) * (1 - self._share(z)) ** 2 / 2
        return np.asarray(inside + np.maximum(self.low - z, 0.0))


@dataclass(frozen=True, eq=False)
class Triangular(_Ranged):
    """From `low` to `high`, most likely at `mode`."""

    low: Parameter
    mode: Parameter
    high: Parameter
    name = "triangular"

    def faults(self) -> Iterator[Fault]:
        yield from super().faults()
        yield (self.mode < self.low) | (self.mode > self.high), "mode", "from low to high"

    def _sides(self) -> tuple[Array, Array]:
        """The chances of falling below and above the mode, kept off zero because they divide."""
        left = self._share(self.mode)
        return np.maximum(left, 1e-200), np.maximum(1 - left, 1e-200)

    def expected(self) -> Array:
        return np.asarray((self.low + self.mode + self.high) / 3)

    def cdf(self, z: Array) -> Array:
        t, (left, right) = self._share(z), self._sides()
        return np.asarray(np.where(t < left, t**2 / left, 1 - (1 - t) ** 2 / right))

    def quantile(self, p: Array) -> Array:
        left, right = self._sides()
        t = np.where(p < left, np.sqrt(p * left), 1 - np.sqrt((1 - p) * right))
        return np.asarray(self.low + t * (self.high - self.low))

    def shortage(self, z: Array) -> Array:
        t, (left, right), width = self._share(z), self._sides(), self.high - self.low
        below = self.expected() - np.minimum(z, self.high) + width * t**3 / (3 * left)
        return np.asarray(np.where(t < left, below, width * (1 - t) ** 3 / (3 * right)))


@dataclass(frozen=True, eq=False)
class Beta(_Ranged):
    """A beta distribution with shapes `alpha` and `beta`, stretched from `low` to `high`."""

    alpha: Parameter
    beta: Parameter
    low: Parameter
    high: Parameter
    name = "beta"

    def faults(self) -> Iterator[Fault]:
        yield from super().faults()
        yield self.alpha <= 0, "alpha", "above 0"
        yield self.beta <= 0, "beta", "above 0"

    def expected(self) -> Array:
        return np.asarray(self.low + (self.high - self.low) * self.alpha / (self.alpha + self.beta))

    def cdf(self, z: Array) -> Array:
        return np.asarray(special.betainc(self.alpha, self.beta, self._share(z)))

    def quantile(self, p: Array) -> Array:
        return np.asarray(self.low + (self.high - self.low) * special.betaincinv(self.alpha, self.beta, p))

    def shortage(self, z: Array) -> Array:
        rest = 1 - self._share(z)
        above = (self.expected() - self.low) * special.betainc(self.beta, self.alpha + 1, rest)
        return np.asarray(above - (z - self.low) * special.betainc(self.beta, self.alpha, rest))


@dataclass(frozen=True, eq=False)
class _Moments(Family):
    """A family of positive demand, given by the mean and standard deviation of demand itself."""

    mean: Parameter
    sd: Parameter

    def faults(self) -> Iterator[Fault]:
        yield self.sd < 0, "sd", "at least 0"
        yield (self.mean < 0) | ((self.mean == 0) & (self.sd > 0)), "mean", "above 0"

    def certain(self) -> Array:
        return np.asarray(self.sd == 0)

    def expected(self) -> Array:
        return np.asarray(self.mean)


def normal_loss(t: Array) -> Array:
    """E(Z − t)+ for a standard normal Z."""
    return np.asarray(np.exp(-t * t / 2) / np.sqrt(2 * np.pi) - t * special.ndtr(-t))


class Normal(_Moments):
    """The normal distribution, not truncated."""

    name = "normal"

    def faults(self) -> Iterator[Fault]:
        yield self.sd < 0, "sd", "at least 0"

    def cdf(self, z: Array) -> Array:
        return np.asarray(special.ndtr((z - self.mean) / self.sd))

    def quantile(self, p: Array) -> Array:
        return np.asarray(self.mean + self.sd * special.ndtri(p))

    def shortage(self, z: Array) -> Array:
        return np.asarray(self.sd * normal_loss((z - self.mean) / self.sd))


class LogNormal(_Moments):
    """The lognormal distribution. `mean` and `sd` are those of demand, not of its logarithm."""

    name = "lognormal"

    def _sigma(self) -> Array:
        return np.asarray(np.sqrt(np.log1p((self.sd / self.mean) ** 2)))

    def _score(self, z: Array) -> Array:
        sigma = self._sigma()
        return np.asarray(np.log(np.maximum(z / self.mean, 1e-300)) / sigma + sigma / 2)

    def cdf(self, z: Array) -> Array:
        return np.asarray(special.ndtr(self._score(z)))

    def quantile(self, p: Array) -> Array:
        sigma = self._sigma()
        return np.asarray(self.mean * np.exp(sigma * (special.ndtri(p) - sigma / 2)))

    def shortage(self, z: Array) -> Array:
        t = self._score(z)
        return np.asarray(self.mean * special.ndtr(self._sigma() - t) - z * special.ndtr(-t))


class Gamma(_Moments):
    """The gamma distribution."""

    name = "gamma"

    def _standard(self, z: Array) -> tuple[Array, Array]:
        return (self.mean / self.sd) ** 2, np.maximum(z, 0.0) * self.mean / self.sd**2

    def cdf(self, z: Array) -> Array:
        return np.asarray(1 - incomplete_gamma.tail_and_density(*self._standard(z))[0])

    def quantile(self, p: Array) -> Array:
        return np.asarray(incomplete_gamma.inverse((self.mean / self.sd) ** 2, p) * self.sd**2 / self.mean)

    def shortage(self, z: Array) -> Array:
        shape, t = self._standard(z)
        tail, density = incomplete_gamma.tail_and_density(shape, t)
        return np.asarray((self.mean - z) * tail + density * self.mean / shape)


class _Counts(Family):
    """A family on 0, 1, 2 and so on."""

    __slots__ = ("_table",)  # a slot, so that `vars` has only the parameters
    _table: CountTable

    mean: Parameter
    discrete = True

    def __getstate__(self) -> dict[str, Any]:
        return vars(self)

    def take(self, rows: Array) -> Self:
        taken = super().take(rows)
        if hasattr(self, "_table"):
            object.__setattr__(taken, "_table", self._table.take(rows))
        return taken

    def _tabulated(self) -> bool:
        """Whether there is a table. Many rows get one on first use."""
        if not hasattr(self, "_table") and np.ndim(self.mean) == 1 and self.mean.size >= FEWEST_ROWS:
            object.__setattr__(self, "_table", CountTable.of(self.mean, self._variance()))
        return hasattr(self, "_table")

    def _completed(
        self, found: Array, missing: Array, formula: Callable[[Self, Array], Array], argument: Array
    ) -> Array:
        """What the table found, with the formula's values where the table was too short."""
        if missing.any():
            where = np.nonzero(missing)
            found[where] = formula(super().take(where[-1]), np.broadcast_to(argument, found.shape)[where])
        return found

    @abstractmethod
    def _beyond(self, n: Array, shift: int = 0) -> Array:
        """P(ε > n) for n ≥ 0. With `shift=1`, the same for ε − 1 when each count is weighted by its size."""

    @abstractmethod
    def _variance(self) -> Array: ...

    def _tail(self, n: Array, shift: int = 0) -> Array:
        return np.where(n < 0, 1.0, self._beyond(np.maximum(n, 0), shift))

    def cdf(self, z: Array) -> Array:
        if not self._tabulated():
            return self._cdf(z)
        return self._completed(*self._table.cdf(np.floor(z)), type(self)._cdf, z)

    def shortage(self, z: Array) -> Array:
        if not self._tabulated():
            return self._shortage(z)
        n = np.floor(z)
        (upto, missing), (below, _) = self._table.cdf(n), self._table.cdf(n - 1)
        found = (self.mean - z) * (1 - upto) + (upto - below) * (self.mean + n * (self._variance() / self.mean - 1))
        return self._completed(found, missing, type(self)._shortage, z)

    def quantile(self, p: Array) -> Array:
        if not self._tabulated():
            return self._quantile(p)
        return self._completed(*self._table.quantile(p), type(self)._quantile, p)

    def _cdf(self, z: Array) -> Array:
        return 1 - self._tail(np.floor(z))

    def _shortage(self, z: Array) -> Array:
        n = np.floor(z)
        return np.asarray(self.mean * self._tail(n - 1, shift=1) - z * self._tail(n))

    def _quantile(self, p: Array) -> Array:
        # SciPy's own inverses are not exact at the steps. So gallop from a guess, then bisect.
        p, *parameters = np.broadcast_arrays(p, *vars(self).values())
        each, wanted = type(self)(*(values.ravel() for values in parameters)), p.ravel()
        scale = each._variance() / each.mean - 0.5  # of the shifted gamma distribution with the same three moments
        shape = each._variance() / scale**2
        guess = each.mean + scale * (special.gammaincinv(shape, np.clip(wanted, 1e-15, 1 - 1e-15)) - shape)
        probe = np.maximum(np.round(guess), 0)
        below, above = np.full(wanted.size, -1.0), np.where(wanted > 0, np.inf, 0.0)
        rows, step = np.flatnonzero((wanted > 0) & (wanted < 1)), 1.0
        while rows.size:
            at = probe[rows]
            enough = each.take(rows)._cdf(at) >= wanted[rows]
            low = below[rows] = np.where(enough, below[rows], at)
            high = above[rows] = np.where(enough, at, above[rows])
            middle = np.floor((low + high) / 2)
            probe[rows] = np.where(enough, np.maximum(at - step, middle), np.minimum(at + step, middle))
            rows, step = rows[high - low > 1], step * 2
        return above.reshape(p.shape)


@dataclass(frozen=True, eq=False)
class Poisson(_Counts):
    """The Poisson distribution."""

    mean: Parameter
    name = "poisson"

    def faults(self) -> Iterator[Fault]:
        yield self.mean < 0, "mean", "at least 0"

    def certain(self) -> Array:
        return np.asarray(self.mean == 0)

    def expected(self) -> Array:
        return np.asarray(self.mean)

    def _variance(self) -> Array:
        return self.expected()

    def _beyond(self, n: Array, shift: int = 0) -> Array:
        return np.asarray(special.gammainc(n + 1, self.mean))


class NegativeBinomial(_Moments, _Counts):
    """Counts with more spread than Poisson: `sd` squared must exceed `mean`."""

    name = "negative_binomial"

    def faults(self) -> Iterator[Fault]:
        yield from super().faults()
        narrow = (self.sd**2 <= self.mean) & (self.mean > 0)
        yield narrow, "sd", 'above the square root of mean (for less spread, use "poisson")'

    def _variance(self) -> Array:
        return np.asarray(self.sd**2)

    def _beyond(self, n: Array, shift: int = 0) -> Array:
        excess = self.sd**2 - self.mean
        return np.asarray(special.betainc(n + 1, self.mean**2 / excess + shift, excess / self.sd**2))


FAMILIES: dict[str, type[Family]] = {
    family.name: family
    for family in (Uniform, Normal, LogNormal, Gamma, NegativeBinomial, Poisson, Triangular, Beta, Constant)
}
