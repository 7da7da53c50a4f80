"""The distribution of each Y_t of a `Course`, by circular convolution on one lattice for all of a row's periods."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dcopt.common.values import Array
from dcopt.demand.lattice import Lattice, Outline
from dcopt.model.arrival.course import Course

_CELLS = 60_000  # of the rows that are worked on together, so that they stay in the processor's cache
_SDS = 6  # of a sum, beyond the longest tail of its terms
_TAIL, _TAIL_WITH_EFFECTS = 1e-10, 1e-6  # the chance that is cut off; effects make the rest less exact anyway


class Fineness(NamedTuple):
    """How finely to tabulate a row without stock effects."""

    steps_per_sd: float  # of one period's demand
    most_steps: int  # within which counts are kept as counts


ROUGH = Fineness(3, 512)
FINE = Fineness(12, 4096)


@dataclass(frozen=True, eq=False)
class Batch:
    """Some rows. Each takes the values `origin + j × step`, for j below `width`."""

    course: Course
    rows: Array
    count: int  # of periods
    origin: Array
    step: Array
    width: int
    discrete: Array
    tail: Array
    most_due: Array  # beyond which a delivery changes no shortage

    def periods(self) -> Iterator[tuple[Array, Array]]:
        """For each period, the masses of Y_t, and those of the greatest Y so far."""
        from scipy import fft

        spectra = self._spectra()
        first = total = next(spectra)
        due = np.minimum(
            self.course.due[: self.count, self.rows] / self.course.shares(self.count, self.rows), self.most_due
        )
        later = []
        for period in range(self.count):
            if period:
                later.append(next(spectra))
                total = total * later[-1]
            peak = net = fft.irfft(total, self.width)
            if due[: period + 1].any():
                peak = fft.irfft(first * self._highest_rise(later, due.sum(axis=0)), self.width)
            later = later if due.any() else []
            yield net, peak

    def _highest_rise(self, steps: list[Array], due: Array) -> Array:
        """The spectrum of the greatest partial sum of these steps, or 0, by Lindley's recursion."""
        from scipy import fft

        negative = np.arange(self.width) >= self.width - 1 - np.ceil(due / self.step)[:, None]
        rise = np.ones(1)
        for step in reversed(steps):
            masses = fft.irfft(step * rise, self.width) * ~negative
            masses[:, 0] += 1 - masses.sum(axis=1)
            rise = fft.rfft(masses)
        return rise

    def _spectra(self) -> Iterator[Array]:
        """Those of Y_1, and of each Y_t − Y_(t−1)."""
        from scipy import fft

        course = self.course
        rows = self.rows
        every = np.arange(self.rows.size)
        shares = course.shares(self.count, rows)
        shifts = np.maximum(course.shifts(self.count, rows) / shares, -self.most_due)
        factors = course.factors[: self.count, rows]
        lattice = Outline.of(course.projection.demand.take(rows), self.tail).on(every, self.step)
        # A continuous table spreads each mass over its step.
        yield fft.rfft(self._laid(lattice, shares[0], shifts[0] - self.origin, 1 / 12))
        base = course.model.base_demand.take(rows)
        for period in range(1, self.count):
            same = [period > 1 and np.array_equal(each[period], each[period - 1]) for each in (factors, shares, shifts)]
            if not same[0]:
                lattice = Outline.of(base.scaled(factors[period]), self.tail).on(every, self.step)
            if not all(same):
                spectrum = fft.rfft(self._laid(lattice, shares[period], shifts[period], 0))
            yield spectrum

    def _laid(self, lattice: Lattice, share: Array, shift: Array, spread: float) -> Array:
        """The masses of value / share + shift round the circle.

        Sharing a value between two steps adds variance, so all but counts are first drawn together by as much.
        """
        unit = share * self.step
        points = (lattice.origin / unit + shift / self.step)[:, None] + np.outer(
            1 / share, np.arange(lattice.masses.shape[1])
        )
        if not self.discrete.all():
            mean, variance = lattice.moments
            part = points - np.floor(points)
            added = np.einsum("ij,ij->i", lattice.masses, part * (1 - part)) + spread + lattice.blur / unit**2
            shrunk = np.where(self.discrete, 1, np.sqrt(1 - np.minimum(added * unit**2 / (variance + 1e-300), 0.5)))
            points += (1 - shrunk[:, None]) * ((mean / unit + shift / self.step)[:, None] - points)
        below = np.floor(points + 1e-7)
        upper = lattice.masses * np.maximum(points - below, 0)
        cells = np.ravel(below.astype(np.intp) % self.width + self.width * np.arange(len(points))[:, None])
        stay, move = (
            np.bincount(cells, each.ravel(), self.width * len(points)) for each in (lattice.masses - upper, upper)
        )
        return np.asarray(stay.reshape(-1, self.width) + np.roll(move.reshape(-1, self.width), 1, axis=1))


def batches(course: Course, horizons: Array, fineness: Fineness) -> Iterator[Batch]:
    """The rows whose horizon is above 0, grouped by like work."""
    from scipy import fft

    every = np.flatnonzero(horizons)
    for rows in np.array_split(every, every.size * horizons.max(initial=0) // (20 * _CELLS) + 1) if every.size else ():
        counts = horizons[rows]
        grid = _grid(course, rows, counts, fineness)
        kind = 2 * np.round(3 * np.log(counts)) + grid.delivered
        order = np.lexsort((grid.width, kind))
        load = np.cumsum(grid.width[order]) // _CELLS + 1e6 * np.frexp(grid.width[order])[1]
        for at in np.split(order, np.flatnonzero((np.diff(load) != 0) | (np.diff(kind[order]) != 0)) + 1):
            width = fft.next_fast_len(int(grid.width[at].max()), real=True)
            own = (each[at] for each in (grid.discrete, grid.tail, grid.most_due))
            yield Batch(course, rows[at], int(counts[at].max()), grid.origin[at], grid.step[at], width, *own)


class _Grid(NamedTuple):
    origin: Array
    step: Array
    width: Array
    discrete: Array
    tail: Array
    most_due: Array
    delivered: Array


def _grid(course: Course, rows: Array, counts: Array, fineness: Fineness) -> _Grid:
    """A lattice for each row that holds all its Y_t."""
    model = course.model
    count = int(counts.max())
    plain = ~np.ravel(model.stock_effect.any(axis=2))[rows]
    tail = np.where(plain, _TAIL, _TAIL_WITH_EFFECTS)
    first, base = (Outline.of(each.take(rows), tail) for each in (course.projection.demand, model.base_demand))
    period = np.arange(count)[:, None]
    later = (period > 0) & (period < counts)
    scale = 1 / course.shares(count, rows)
    factors = course.factors[:count, rows] * later
    due = course.due[:count, rows] * later
    counted = ~np.isnan(base.variance)
    spreads = scale * np.where(counted, np.maximum(factors, np.sqrt(factors)), factors)  # beside that of base demand
    mean = base.demand.mean
    sd = _sd(base)
    first_sd = _sd(first)
    drawn = course.drawn[:count, rows] * scale * (period < counts)

    total_sd = np.sqrt((first_sd * scale[0]) ** 2 + np.sum((spreads * sd) ** 2, axis=0))
    tails = np.vstack([(first.high - first.demand.mean) * scale[0], spreads * (base.high - mean)])
    tails[1:] += counted * later * (factors > 0) * (factors < 1) * scale  # counts do not shrink below whole units
    rise = np.sum(factors * scale * np.maximum(mean, 0) + np.maximum(drawn, 0), axis=0)
    high = first.demand.mean * scale[0] + rise + np.minimum(tails.sum(axis=0), tails.max(axis=0) + _SDS * total_sd)
    most_due = np.maximum(high - np.minimum(course.projection.stock.ravel()[rows], first.low), 0)
    returns = np.sum(factors * scale * np.minimum(base.low, 0), axis=0)
    fall = np.sum(np.maximum(-drawn, 0) + np.minimum(due * scale, most_due), axis=0)
    fall += np.minimum(-returns, _SDS * total_sd + np.sum(factors * scale * np.maximum(-mean, 0), axis=0))
    reach = high - first.low * scale[0] + fall

    whole = base.whole & _is_whole(base.low) & (counted | _is_whole(factors).all(axis=0)) & first.demand.discrete
    on_whole = plain & _is_whole(due).all(axis=0) & _is_whole(first.high - first.low)
    spread = np.sqrt(np.sum((spreads * base.spread) ** 2, axis=0) / np.maximum(counts - 1, 1))
    spread = np.where(spread > 0, spread, first.spread)
    step = np.maximum(spread / np.where(plain, fineness.steps_per_sd, ROUGH.steps_per_sd), reach / fineness.most_steps)
    # Counts need no finer step than 1, unless effects or parts of a unit move the stock off whole numbers.
    parts = np.select([on_whole, plain | (spread < 1), spread < 2], [1, 4, 2], 1)
    discrete = whole & (parts * reach <= fineness.most_steps) & (plain | (step <= 1))
    step = np.where(discrete, 1 / parts, np.where(step > 0, step, 1))
    blur = np.where(discrete & on_whole, 1, 3 + np.ceil(2 * np.sqrt(counts)))  # steps, by which sharing spreads a sum
    origin = first.low * scale[0] - step * (np.ceil(fall / step) + blur)
    return _Grid(origin, step, np.ceil(reach / step) + 2 * blur + 2, discrete, tail, most_due, due.sum(axis=0) > 0)


def _is_whole(values: Array) -> Array:
    return np.asarray(np.abs(values - np.round(values)) < 1e-9)


def _sd(outline: Outline) -> Array:
    """The standard deviation, or a little more: the variance is 2 ∫ L − (μ − low)²."""
    variance = outline.variance.copy()
    if (rows := np.flatnonzero(np.isnan(variance))).size:
        demand = outline.demand.take(rows)
        low = outline.low[rows]
        high = outline.high[rows]
        shortage = demand.shortage(np.linspace(low, high, 25))
        variance[rows] = (2 * shortage.sum(axis=0) - shortage[0]) * (high - low) / 24 - (demand.mean - low) ** 2
    return np.asarray(np.sqrt(np.maximum(variance, 0)))
