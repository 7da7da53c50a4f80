"""Distributions that no user names: one moved or stretched, one kept as a table, and one with a value added."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from dcopt.common.values import Array
from dcopt.demand.demand import Demand
from dcopt.demand.distribution import Distribution
from dcopt.demand.lattice import Lattice
from dcopt.errors import InputError

_ROUNDING = 1e-9  # in steps: a value that has been moved and moved back must not miss its own step


class _Derived(Distribution):
    def describe(self, row: int) -> object:
        raise InputError("demand over a lead time has no entry in a model file. Use the model that it came from.")


@dataclass(frozen=True, eq=False)
class Shifted(_Derived):
    """A row of demand, plus a number."""

    demand: Demand
    shift: Array

    @property
    def discrete(self) -> Array:  # type: ignore[override]
        return self.demand.discrete

    def expected(self) -> Array:
        return np.asarray(self.demand.mean + self.shift)

    def cdf(self, z: Array) -> Array:
        return self.demand.cdf(z - self.shift + 1e-13 * np.abs(self.shift))

    def quantile(self, p: Array) -> Array:
        return np.asarray(self.demand.quantile(p) + self.shift)

    def shortage(self, z: Array) -> Array:
        return self.demand.shortage(z - self.shift)

    def take(self, rows: Array) -> Self:
        return type(self)(self.demand.take(np.arange(self.shift.size)[rows]), self.shift[rows])


@dataclass(frozen=True, eq=False)
class Moved(Distribution):
    """A row of demand times a positive `scale`, plus a `shift`."""

    demand: Demand
    scale: Array
    shift: Array

    @property
    def discrete(self) -> Array:  # type: ignore[override]
        return self.demand.discrete

    def expected(self) -> Array:
        return np.asarray(self.scale * self.demand.mean + self.shift)

    def standard_deviation(self) -> Array:
        return np.asarray(self.scale * self.demand.sd)

    def cdf(self, z: Array) -> Array:
        return self.demand.cdf((z - self.shift + 1e-13 * (np.abs(z) + np.abs(self.shift))) / self.scale)

    def quantile(self, p: Array) -> Array:
        return np.asarray(self.scale * self.demand.quantile(p) + self.shift)

    def shortage(self, z: Array) -> Array:
        return np.asarray(self.scale * self.demand.shortage((z - self.shift) / self.scale))

    def take(self, rows: Array) -> Self:
        return type(self)(self.demand.take(np.arange(self.shift.size)[rows]), self.scale[rows], self.shift[rows])

    def describe(self, row: int) -> object:
        raise InputError(
            "demand that demand_scale or demand_shift has moved has no entry in a model file. Use the model that it "
            "came from."
        )


@dataclass(frozen=True, eq=False)
class Tabulated(_Derived):
    """The chance of more, and the expected shortage in steps, at evenly spaced knots.

    All rows share two flat tables, so taking rows copies no table. The chance is 1 at a row's first knot and 0 at
    its last. Between knots it is constant if `discrete`, and else linear.
    """

    above: Array
    short: Array
    first: Array
    last: Array
    origin: Array
    step: Array
    mean: Array
    bounded: Array  # false where the table has cut off a tail with no end
    discrete: bool = False  # type: ignore[misc]

    @classmethod
    def of(cls, lattice: Lattice, mean: Array, bounded: Array, *, discrete: bool) -> Self:
        """Unless `discrete`, each mass is spread over its step, which adds step² / 12 to the variance."""
        rows, width = lattice.masses.shape
        above = np.zeros((rows, width + 1))
        np.cumsum(lattice.masses[:, ::-1], axis=1, out=above[:, -2::-1])
        above /= above[:, :1]
        short = np.cumsum(above[:, ::-1], axis=1)[:, ::-1] - (0 if discrete else above / 2)
        start, end = np.sum(above == 1, axis=1) - 1, np.sum(above > 0, axis=1)
        kept = (np.arange(width + 1) >= start[:, None]) & (np.arange(width + 1) <= end[:, None])
        last = np.cumsum(end - start + 1) - 1
        origin = lattice.origin + lattice.step * (start - (1 if discrete else 0.5))
        return cls(above[kept], short[kept], last - (end - start), last, origin, lattice.step, mean, bounded, discrete)

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        """The rows of several tables of one kind, in one."""
        offsets = np.cumsum([0, *(part.above.size for part in parts[:-1])])
        moved = [
            replace(each, first=each.first + by, last=each.last + by) for each, by in zip(parts, offsets, strict=True)
        ]
        keys = ("above", "short", *_PER_ROW)
        arrays = {key: np.concatenate([getattr(part, key) for part in moved]) for key in keys}
        return cls(**arrays, discrete=parts[0].discrete)

    def _locate(self, z: Array) -> tuple[Array, Array]:
        """The knot at or below z, or else the first, and the steps from there to z."""
        steps = (z - self.origin) / self.step
        knot = np.minimum(np.fmax(steps + _ROUNDING, 0), self.last - self.first).astype(np.intp)
        return self.first + knot, steps - knot

    def _fall(self, knot: Array, steps: Array) -> Array:
        """How far the chance of more has fallen since the knot."""
        return np.asarray((self.above[knot] - self.above[np.minimum(knot + 1, self.last)]) * np.clip(steps, 0, 1))

    def expected(self) -> Array:
        return self.mean

    def cdf(self, z: Array) -> Array:
        knot, steps = self._locate(z)
        return np.asarray(1 - self.above[knot] + (0 if self.discrete else self._fall(knot, steps)))

    def shortage(self, z: Array) -> Array:
        knot, steps = self._locate(z)
        chance = self.above[knot] - (0 if self.discrete else self._fall(knot, steps) / 2)
        return np.asarray(self.step * (self.short[knot] - chance * np.minimum(steps, 1)))

    def tangent(self, z: Array) -> tuple[Array, Array]:
        knot, steps = self._locate(z)
        above, fall = self.above[knot], 0 if self.discrete else self._fall(knot, steps)
        return self.step * (self.short[knot] - (above - fall / 2) * np.minimum(steps, 1)), above - fall

    def quantile(self, p: Array) -> Array:
        wanted, low, high = np.broadcast_arrays(1 - p + (1e-13 if self.discrete else 0), self.first, self.last)
        for _ in range(int(np.max(self.last - self.first, initial=1) - 1).bit_length()):
            middle = (low + high + 1) >> 1
            enough = self.above[middle] <= wanted
            low, high = np.where(enough, low, middle), np.where(enough, middle, high)
        low, steps = high - 1, np.ones(wanted.shape)
        if not self.discrete:
            steps = np.clip((self.above[low] - wanted) / np.maximum(self.above[low] - self.above[high], 1e-300), 0, 1)
        return np.where((p >= 1) & ~self.bounded, np.inf, self.origin + self.step * (low - self.first + steps))

    def take(self, rows: Array) -> Self:
        return replace(self, **{key: getattr(self, key)[rows] for key in _PER_ROW})


_PER_ROW = ("first", "last", "origin", "step", "mean", "bounded")


@dataclass(frozen=True, eq=False)
class WithAtom(_Derived):
    """A row of demand; or, with the chance `share`, the value `atom`."""

    demand: Demand
    atom: Array
    share: Array
    reached: Array  # the chance that the row's own demand is at most the atom

    @classmethod
    def of(cls, demand: Demand, atom: Array, share: Array) -> Self:
        return cls(demand, atom, share, demand.cdf(atom))

    @property
    def discrete(self) -> Array:  # type: ignore[override]
        return self.demand.discrete

    def expected(self) -> Array:
        return np.asarray((1 - self.share) * self.demand.mean + self.share * self.atom)

    def cdf(self, z: Array) -> Array:
        return np.asarray((1 - self.share) * self.demand.cdf(z) + self.share * (z >= self.atom))

    def quantile(self, p: Array) -> Array:
        rest = np.maximum(1 - self.share, 1e-300)
        below = p <= rest * self.reached + 1e-13  # as in the row's own quantile, a step counts in spite of rounding
        value = self.demand.quantile(np.clip(np.where(below, p, p - self.share) / rest, 0, 1))
        return np.where(
            below, np.minimum(value, self.atom), np.where(p > self.share, np.maximum(value, self.atom), self.atom)
        )

    def shortage(self, z: Array) -> Array:
        return np.asarray((1 - self.share) * self.demand.shortage(z) + self.share * np.maximum(self.atom - z, 0))

    def take(self, rows: Array) -> Self:
        demand = self.demand.take(np.arange(self.atom.size)[rows])
        return type(self)(demand, self.atom[rows], self.share[rows], self.reached[rows])
