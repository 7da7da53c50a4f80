"""The parametric families of base demand, but for counts. A new one needs a class and a place in `FAMILIES`."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dcopt.common.lazy import special
from dcopt.common.values import Array
from dcopt.demand import incomplete_gamma
from dcopt.demand.counts import NegativeBinomial, Poisson
from dcopt.demand.distribution import Family, Fault, Moments, Parameter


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

    def standard_deviation(self) -> Array:
        return np.zeros(np.shape(self.value))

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
    """Any amount within a range, all as likely.

    low, high: the least and the most demand, in units per period.

    >>> import dcopt
    >>> demand = dcopt.Uniform(low=50, high=150)
    >>> shop = dcopt.Channel(price=10, cost=2, unmet="lost", base_demand=demand)
    >>> dcopt.solve(dcopt.build(discount=0, channels={"shop": shop})).levels.round(1)
    array([[130.]])
    """

    low: Parameter
    high: Parameter
    name = "uniform"

    def expected(self) -> Array:
        return np.asarray((self.low + self.high) / 2)

    def standard_deviation(self) -> Array:
        return np.asarray((self.high - self.low) / np.sqrt(12))

    def cdf(self, z: Array) -> Array:
        return self._share(z)

    def quantile(self, p: Array) -> Array:
        return np.asarray(self.low + p * (self.high - self.low))

    def shortage(self, z: Array) -> Array:
        inside = (self.high - self.low) * (1 - self._share(z)) ** 2 / 2
        return np.asarray(inside + np.maximum(self.low - z, 0.0))


@dataclass(frozen=True, eq=False)
class Triangular(_Ranged):
    """A triangular distribution.

    low, mode, high: the least, the likeliest and the most demand, in units per period.

    >>> import dcopt
    >>> demand = dcopt.Triangular(low=0, mode=30, high=90)
    >>> shop = dcopt.Channel(price=10, cost=2, unmet="lost", base_demand=demand)
    >>> dcopt.solve(dcopt.build(discount=0, channels={"shop": shop})).levels.round(1)
    array([[57.1]])
    """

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

    def standard_deviation(self) -> Array:
        left, right = self._sides()
        return np.asarray((self.high - self.low) * np.sqrt((1 - left * right) / 18))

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
    """A beta distribution, stretched over a range.

    alpha, beta: its shapes, above 0.
    low, high: the least and the most demand, in units per period.

    >>> import dcopt
    >>> demand = dcopt.Beta(alpha=2, beta=6, low=0, high=100)
    >>> shop = dcopt.Channel(price=10, cost=2, unmet="lost", base_demand=demand)
    >>> dcopt.solve(dcopt.build(discount=0, channels={"shop": shop})).levels.round(1)
    array([[37.1]])
    """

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

    def standard_deviation(self) -> Array:
        total = self.alpha + self.beta
        return np.asarray((self.high - self.low) / total * np.sqrt(self.alpha * self.beta / (total + 1)))

    def cdf(self, z: Array) -> Array:
        return np.asarray(special.betainc(self.alpha, self.beta, self._share(z)))

    def quantile(self, p: Array) -> Array:
        return np.asarray(self.low + (self.high - self.low) * special.betaincinv(self.alpha, self.beta, p))

    def shortage(self, z: Array) -> Array:
        rest = 1 - self._share(z)
        above = (self.expected() - self.low) * special.betainc(self.beta, self.alpha + 1, rest)
        return np.asarray(above - (z - self.low) * special.betainc(self.beta, self.alpha, rest))


def normal_loss(t: Array) -> Array:
    """E(Z − t)+ for a standard normal Z."""
    return np.asarray(np.exp(-t * t / 2) / np.sqrt(2 * np.pi) - t * special.ndtr(-t))


class Normal(Moments):
    """The normal distribution, not truncated.

    mean, sd: of demand, in units per period.

    >>> import dcopt
    >>> demand = dcopt.Normal(mean=100, sd=20)
    >>> shop = dcopt.Channel(price=10, cost=2, unmet="lost", base_demand=demand)
    >>> dcopt.solve(dcopt.build(discount=0, channels={"shop": shop})).levels.round(1)
    array([[116.8]])
    """

    name = "normal"

    def faults(self) -> Iterator[Fault]:
        yield self.sd < 0, "sd", "at least 0"

    def cdf(self, z: Array) -> Array:
        return np.asarray(special.ndtr((z - self.mean) / self.sd))

    def quantile(self, p: Array) -> Array:
        return np.asarray(self.mean + self.sd * special.ndtri(p))

    def shortage(self, z: Array) -> Array:
        return np.asarray(self.sd * normal_loss((z - self.mean) / self.sd))


class LogNormal(Moments):
    """The lognormal distribution.

    mean, sd: of demand itself in units per period, not of its logarithm.

    >>> import dcopt
    >>> demand = dcopt.LogNormal(mean=100, sd=30)
    >>> shop = dcopt.Channel(price=10, cost=2, unmet="lost", base_demand=demand)
    >>> dcopt.solve(dcopt.build(discount=0, channels={"shop": shop})).levels.round(1)
    array([[122.6]])
    """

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


class Gamma(Moments):
    """The gamma distribution: never negative, and skewed to the right.

    mean, sd: of demand, in units per period.

    >>> import dcopt
    >>> demand = dcopt.Gamma(mean=100, sd=30)
    >>> shop = dcopt.Channel(price=10, cost=2, unmet="lost", base_demand=demand)
    >>> dcopt.solve(dcopt.build(discount=0, channels={"shop": shop})).levels.round(1)
    array([[124.]])
    """

    name = "gamma"

    def _standard(self, z: Array) -> tuple[Array, Array]:
        return (self.mean / self.sd) ** 2, np.maximum(z, 0.0) * self.mean / self.sd**2

    def cdf(self, z: Array) -> Array:
        return np.asarray(1 - incomplete_gamma.tail_and_density(*self._standard(z))[0])

    def quantile(self, p: Array) -> Array:
        return np.asarray(incomplete_gamma.inverse((self.mean / self.sd) ** 2, p) * self.sd**2 / self.mean)

    def shortage(self, z: Array) -> Array:
        return self.tangent(z)[0]

    def tangent(self, z: Array) -> tuple[Array, Array]:
        shape, t = self._standard(z)
        tail, density = incomplete_gamma.tail_and_density(shape, t)
        return np.asarray((self.mean - z) * tail + density * self.mean / shape), tail


class WorstCase(Moments):
    """The worst of all demands that are never negative and have this `mean` and `sd`, as in Scarf's (1958) rule.

    At each z, its expected shortage is the largest that any of them has. So a plan earns at least its stated profit
    under all of them. No single one is worst at every z: the distribution with this shortage is zero with the chance
    sd² / (mean² + sd²), and has the upper tail of Student's t with two degrees of freedom, whose variance is infinite.

    mean, sd: of demand, in units per period.

    >>> import dcopt
    >>> shop = dcopt.Channel(price=10, cost=2, unmet="lost", base_demand=dcopt.WorstCase(mean=100, sd=20))
    >>> dcopt.solve(dcopt.build(discount=0, channels={"shop": shop})).levels
    array([[115.]])
    """

    name = "worst_case"
    discrete = True  # F has a step at zero

    def _chance_of_none(self) -> Array:
        return np.asarray(self.sd**2 / (self.mean**2 + self.sd**2))

    def _least_positive(self) -> Array:
        """Below this z, the worst demand is either zero or twice this, and the shortage is straight."""
        return np.asarray((self.mean**2 + self.sd**2) / (2 * self.mean))

    def _scarf(self, z: Array) -> tuple[Array, Array]:
        """Scarf's bound (√(σ² + d²) − d) / 2 at d = z − μ, and the chance of more, which is minus its slope."""
        distance = z - self.mean
        root = np.hypot(self.sd, distance)
        # Written so that nothing cancels far out in the tail.
        bound = self.sd**2 / (2 * (root + np.abs(distance))) + np.maximum(-distance, 0)
        return bound, bound / root

    def cdf(self, z: Array) -> Array:
        beyond = self._scarf(np.maximum(z, self._least_positive()))[1]
        return np.where(z < 0, 0.0, np.where(z < self._least_positive(), self._chance_of_none(), 1 - beyond))

    def quantile(self, p: Array) -> Array:
        with np.errstate(divide="ignore"):
            score = (p - 0.5) / np.sqrt(p * (1 - p))
        return np.where(p <= self._chance_of_none(), 0.0, self.mean + self.sd * score)

    def shortage(self, z: Array) -> Array:
        straight = self.mean - z + self._chance_of_none() * np.maximum(z, 0)
        return np.where(z < self._least_positive(), straight, self._scarf(np.maximum(z, self._least_positive()))[0])


FAMILIES: dict[str, type[Family]] = {
    family.name: family
    for family in (Uniform, Normal, LogNormal, Gamma, NegativeBinomial, Poisson, Triangular, Beta, Constant, WorstCase)
}
