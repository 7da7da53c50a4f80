"""The families of base demand on 0, 1, 2 and so on."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from dcopt.common.lazy import special
from dcopt.common.values import Array
from dcopt.demand.count_table import FEWEST_ROWS, CountTable
from dcopt.demand.distribution import Family, Fault, Moments, Parameter

_MANY_CHANCES = 64  # for each row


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

    def with_table(self) -> Self:
        """The same with a table, however few the rows, for a caller with many questions."""
        if self._tabulated() or np.ndim(self.mean) != 1:
            return self
        copy = super().take(np.arange(self.mean.size))
        object.__setattr__(copy, "_table", CountTable.of(self.mean, self._variance()))
        return copy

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

    def standard_deviation(self) -> Array:
        return np.asarray(np.sqrt(self._variance()))

    def _tail(self, n: Array, shift: int = 0) -> Array:
        return np.where(n < 0, 1.0, self._beyond(np.maximum(n, 0), shift))

    def cdf(self, z: Array) -> Array:
        if not self._tabulated():
            return self._cdf(z)
        return self._completed(*self._table.cdf(np.floor(z)), type(self)._cdf, z)

    def shortage(self, z: Array) -> Array:
        if not self._tabulated():
            return self._shortage(z)
        return self._from_table(z)[0]

    def tangent(self, z: Array) -> tuple[Array, Array]:
        if not self._tabulated():
            return super().tangent(z)
        shortage, upto, missing = self._from_table(z)
        return shortage, 1 - self._completed(upto, missing, type(self)._cdf, z)

    def _from_table(self, z: Array) -> tuple[Array, Array, Array]:
        """L; and F, but for where the table is too short."""
        n = np.floor(z)
        (upto, missing), (below, _) = self._table.cdf(n), self._table.cdf(n - 1)
        found = (self.mean - z) * (1 - upto) + (upto - below) * (self.mean + n * (self._variance() / self.mean - 1))
        return self._completed(found, missing, type(self)._shortage, z), upto, missing

    def quantile(self, p: Array) -> Array:
        if not self._tabulated():
            many = np.ndim(self.mean) == 1 and math.prod(np.shape(p)[:-1]) >= _MANY_CHANCES
            return self._many_quantiles(p) if many else self._quantile(p)
        return self._completed(*self._table.quantile(p), type(self)._quantile, p)

    def _cdf(self, z: Array) -> Array:
        return 1 - self._tail(np.floor(z))

    def _shortage(self, z: Array) -> Array:
        n = np.floor(z)
        return np.asarray(self.mean * self._tail(n - 1, shift=1) - z * self._tail(n))

    def _many_quantiles(self, p: Array) -> Array:
        """For draws of a few rows: each row's F is listed once, unless it has more steps than there are draws."""
        shape = np.broadcast_shapes(p.shape, self.mean.shape)
        chances = np.broadcast_to(p, shape).reshape(math.prod(shape[:-1]), shape[-1])
        low, high = self._quantile(np.array([chances.min(axis=0), chances.max(axis=0)]))
        found, listed = np.empty(chances.shape), high < low + len(chances)
        for row in np.flatnonzero(listed):
            steps = self.take(np.array([row]))._cdf(np.arange(low[row], high[row]))
            found[:, row] = low[row] + steps.searchsorted(chances[:, row])
        found[:, ~listed] = self.take(~listed)._quantile(chances[:, ~listed])
        return found.reshape(shape)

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
    """The Poisson distribution, for counts whose variance is their mean.

    mean: of demand, in units per period.

    >>> import dcopt
    >>> demand = dcopt.Poisson(mean=4)
    >>> shop = dcopt.Channel(price=10, cost=2, unmet="lost", base_demand=demand)
    >>> dcopt.solve(dcopt.build(discount=0, channels={"shop": shop})).levels.round(1)
    array([[6.]])
    """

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


class NegativeBinomial(Moments, _Counts):
    """Counts with more spread than Poisson.

    mean, sd: of demand, in units per period. The square of `sd` must exceed `mean`.

    >>> import dcopt
    >>> demand = dcopt.NegativeBinomial(mean=4, sd=3)
    >>> shop = dcopt.Channel(price=10, cost=2, unmet="lost", base_demand=demand)
    >>> dcopt.solve(dcopt.build(discount=0, channels={"shop": shop})).levels.round(1)
    array([[6.]])
    """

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
