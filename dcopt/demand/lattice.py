"""Sums of random quantities, by convolution on a lattice. Every row has its own origin and step."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from dcopt.common.values import Array
from dcopt.demand.counts import NegativeBinomial, Poisson
from dcopt.demand.demand import Demand
from dcopt.demand.families import WorstCase

_MOST_COUNTS = 4096  # a wider range of counts is not listed one by one
# A tail with no variance ends at this chance, 158 sd out. Any further, and the steps would be too coarse for the rest.
_HEAVY_TAIL = 1e-5


@dataclass(frozen=True, eq=False)
class Lattice:
    """Each row takes the value `origin + j × step` with the chance `masses[:, j]`.

    Moving a value onto a lattice shares its chance between two neighbours. That keeps the mean, and adds the
    variance `blur`, which is zero for whole numbers on a lattice of whole numbers.
    """

    origin: Array
    step: Array
    masses: Array
    blur: Array

    @classmethod
    def of_points(cls, points: Array, masses: Array, step: Array) -> Self:
        """Any values, shaped (rows, n), on lattices that start at each row's least possible one."""
        possible = masses > 0
        origin = np.min(points, axis=1, where=possible, initial=np.inf)
        share = (points - origin[:, None]) * (possible / step[:, None])
        below = share.astype(np.intp)
        share -= below
        width, upper = int(below.max()) + 2, share * masses
        below += width * np.arange(len(points))[:, None]
        flat = np.bincount(below.ravel(), (masses - upper).ravel(), width * len(points))
        flat[1:] += np.bincount(below.ravel(), upper.ravel(), flat.size)[:-1]
        return cls(origin, step, flat.reshape(-1, width), step**2 * np.einsum("ij,ij->i", upper, 1 - share))

    @property
    def points(self) -> Array:
        return np.asarray(self.origin[:, None] + self.step[:, None] * np.arange(self.masses.shape[1]))

    @cached_property
    def moments(self) -> tuple[Array, Array]:
        """Each row's mean and variance."""
        at = np.arange(self.masses.shape[1], dtype=float)
        mean = self.masses @ at
        return self.origin + self.step * mean, self.step**2 * np.maximum(self.masses @ at**2 - mean**2, 0)

    def plus(self, other: Lattice, tail: Array) -> Lattice:
        """The sum of two independent quantities with the same steps, with the chance `tail` cut off at each end."""
        from scipy import fft

        if not self.masses[:, 1:].any():  # a certain quantity only moves the other
            return replace(other, origin=self.origin + other.origin)
        width = self.masses.shape[1] + other.masses.shape[1] - 1
        size = fft.next_fast_len(width, real=True)
        masses = fft.irfft(fft.rfft(self.masses, size) * fft.rfft(other.masses, size), size)[:, :width]
        return Lattice(self.origin + other.origin, self.step, trimmed(masses, tail), self.blur + other.blur)

    def sharpened(self, change: Array) -> Lattice:
        """Stretched about its mean, so that its variance loses the blur and gains `change`."""
        mean, variance = self.moments
        gain = np.divide(change - self.blur, variance, out=np.zeros_like(mean), where=variance > 1e-9 * self.step**2)
        stretch = np.sqrt(1 + np.clip(gain, -0.5, 3))
        origin = self.origin + (stretch - 1) * (self.origin - mean)
        return replace(self, origin=origin, step=self.step * stretch, blur=np.zeros_like(mean))


def trimmed(masses: Array, tail: Array) -> Array:
    """Masses that sum to 1, without their tails or the noise of rounding."""
    masses = np.maximum(masses, 0)
    running = np.cumsum(masses, axis=1)
    total = running[:, -1:]
    kept = running > tail[:, None] * total
    kept[:, 1:] &= running[:, :-1] < (1 - tail[:, None]) * total
    width = int(np.flatnonzero(kept.any(axis=0))[-1]) + 1
    masses = masses[:, :width] * kept[:, :width]
    masses *= 1 / masses.sum(axis=1, keepdims=True)
    return np.asarray(masses)


@dataclass(frozen=True, eq=False)
class Outline:
    """What it takes to choose a lattice for some rows of demand, and to lay them on it."""

    demand: Demand
    tail: Array  # the chance that is cut off at each end
    low: Array
    high: Array
    spread: Array  # about one standard deviation, however heavy the tails
    whole: Array  # where demand takes whole numbers only, or one value only
    variance: Array  # of Poisson and negative binomial demand, and NaN for any other
    heavy: Array  # where the tails are too long to cut off, and are drawn in instead

    @classmethod
    def of(cls, demand: Demand, tail: Array) -> Self:
        variance, mean = demand.variance_as(Poisson, NegativeBinomial), demand.mean
        # Bernstein's inequality bounds the tails of counts far more quickly than a search for their quantiles.
        spread, reach = np.sqrt(variance), -np.log(tail)
        low = np.floor(np.maximum(mean - np.sqrt(2 * reach) * spread, 0))
        high = np.ceil(mean + np.sqrt(2 * reach) * spread + reach * (variance / np.maximum(mean, 1e-300) - 0.5))
        whole = np.ones(mean.shape, bool)
        stated_sd = np.sqrt(demand.variance_as(WorstCase))
        heavy = ~np.isnan(stated_sd)
        if (others := np.flatnonzero(np.isnan(variance))).size:
            rest = demand.take(others)
            beyond = np.where(heavy, _HEAVY_TAIL, tail)[others]
            ends = rest.quantile(np.clip([[0], [0.1], [0.5], [0.9], [1]], beyond, 1 - beyond))
            low[others], high[others] = ends[0], ends[-1]
            width = ends[-1] - ends[0]
            spread[others] = np.maximum((ends[3] - ends[1]) / 2.56, np.where(rest.discrete, width / 20, 0))
            whole[others] = (width == 0) | rest.discrete & np.all(ends == np.round(ends), axis=0)
        return cls(demand, tail, low, high, np.where(heavy, stated_sd, spread), whole & ~heavy, variance, heavy)

    def on(self, rows: Array, step: Array) -> Lattice:
        """These rows on lattices with these steps."""
        low, reach = self.low[rows], self.high[rows] - self.low[rows]
        # Rows of like length go together, so that padding at most doubles the work. Group 0 holds all but counts.
        listed = ~np.isnan(self.variance[rows]) & (reach < _MOST_COUNTS)
        groups, parts = np.where(listed, np.frexp(reach + 1)[1], 0), []
        for group in np.unique(groups):
            at = np.flatnonzero(groups == group)
            parts.append((at, (self._counts if group else self._any)(rows[at], reach[at], step[at])))
        masses = np.zeros((rows.size, max(part.masses.shape[1] for _, part in parts)))
        origin, blur = np.empty((2, *low.shape))
        for at, part in parts:
            masses[at, : part.masses.shape[1]], origin[at], blur[at] = part.masses, part.origin, part.blur
        return Lattice(origin, step, masses, blur)

    def _counts(self, rows: Array, reach: Array, step: Array) -> Lattice:
        """By Panjer's recursion: P(k + 1) / P(k) = (mean × share + k (1 − share)) / (k + 1)."""
        mean, at = self.demand.mean[rows, None], np.arange(reach.max() + 1)
        share, counts = mean / self.variance[rows, None], self.low[rows, None] + at
        masses = np.ones(counts.shape)
        np.cumprod((mean * share + counts[:, :-1] * (1 - share)) / counts[:, 1:], axis=1, out=masses[:, 1:])
        kept = trimmed(masses * (at <= reach[:, None]), self.tail[rows])
        return Lattice.of_points(counts[:, : kept.shape[1]], kept, step)

    def _any(self, rows: Array, reach: Array, step: Array) -> Lattice:
        """The masses that give the true expected shortage at each point of the lattice."""
        cells, low = np.ceil(reach / step - 1e-9), self.low[rows]
        row, at = np.nonzero(np.arange(cells.max() + 1) <= cells[:, None])
        shortage = np.zeros((rows.size, int(cells.max()) + 1))
        shortage[row, at] = self.demand.take(rows[row]).shortage(low[row] + step[row] * at)
        if (heavy := self.heavy[rows]).any():
            surplus = (self.demand.mean[rows] - low) / step
            shortage[heavy] = _drawn_in(shortage[heavy] / step[heavy, None], surplus[heavy], cells[heavy])
            shortage[heavy] *= step[heavy, None]
        above = np.clip(-np.diff(shortage) / step[:, None], 0, 1) * (np.arange(cells.max()) < cells[:, None])
        masses = -np.diff(np.minimum.accumulate(above, axis=1), prepend=1, append=0)
        exact = self.whole[rows] & ((step <= 1) | (reach == 0))
        return Lattice(low, step, trimmed(masses, self.tail[rows] / 2), np.where(exact, 0, step**2 / 6))


def _drawn_in(shortage: Array, mean: Array, last: Array) -> Array:
    """The shortage at 0, 1, ... `last`, once each tail is moved to the end point that is its own mean. All is in steps.

    That is the greatest convex function below `shortage` which runs from `mean` to 0. So it keeps the mean, and the
    shortage between the two tails, where cutting them off would lose both.
    """
    at = np.arange(shortage.shape[1])
    to_end = last[:, None] - at
    inside = (at > 0) & (to_end > 0)
    upper = np.where(inside, shortage / np.maximum(to_end, 1), np.inf)  # the slopes of chords to either end
    lower = np.where(inside, (shortage - mean[:, None]) / np.maximum(at, 1), np.inf)
    shortage = np.where(at < lower.argmin(axis=1)[:, None], mean[:, None] + lower.min(axis=1)[:, None] * at, shortage)
    return np.where(at > upper.argmin(axis=1)[:, None], upper.min(axis=1)[:, None] * np.maximum(to_end, 0), shortage)
