"""What it is worth that an order's life is not fixed: the next one is placed when the stock calls for it.

That matters where a few slow rows make up an order. Each such row is taken in turn, with the others on their mean
path. The life then ends once a period would cost more than g, which is the monotone case of optimal stopping. For a
single row this is the (s, S) rule. Only the difference from a fixed life is used, under steady demand.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dcopt.common.values import Array, in_packs
from dcopt.model import profit
from dcopt.model.arrival.course import Course
from dcopt.model.arrival.look_ahead import lot_sizes
from dcopt.model.arrival.models import Cycle
from dcopt.model.catalogue import cover_matrix

_POINTS = 64  # of a row's stock
_LEAST_SHARE = 0.1  # of the cost of holding an order, for a row to be taken in turn
_NEARLY_ALL = 0.9  # the same share, for its level to move; else it would count on others that never vary
_LEAST_SPREAD = 0.4  # cycles, of the time that a row's stock lasts; below it, the life is as good as fixed
_STEADY = 0.3  # the share by which a season may differ from its first period
_LIVES = 3  # times the fixed life, within which an order is all but sure to have ended
_MOST_CYCLES = 150
_ROWS = 500  # that are worked on together
_ROUNDS = 3  # of Newton's method for g
_SD = 2.5  # times the expected shortage at the mean, for normal demand


@dataclass(frozen=True, eq=False)
class OneCycle:
    """What levels of single rows do until the next order day, with all other rows at their reference."""

    model: Cycle

    def _shortage(self, rows: Array, levels: Array) -> Array:
        model, reference = self.model, self.model.outcomes.course.reference
        own = np.einsum("ijj->ij", cover_matrix(model)).ravel()[rows]
        cover = profit.cover(model, reference).ravel()[rows] + own * (levels - reference.ravel()[rows])
        return model.demand.take(rows).shortage(cover)

    def cost(self, rows: Array, levels: Array) -> Array:
        """But for a constant of each row. `levels` may have any axes in front."""
        gain = profit.linear_term(self.model) + self.model.straight.gain
        return np.asarray(
            self.model.mismatch.ravel()[rows] * self._shortage(rows, levels) - gain.ravel()[rows] * levels
        )

    def sales(self, rows: Array, levels: Array) -> tuple[Array, Array]:
        """About how much the level falls, and how much is wanted."""
        wanted = self.model.outcomes.totals.base_demand.ravel()[rows]
        return wanted - self._shortage(rows, levels) * ~self.model.backorder.ravel()[rows], wanted


class Lines(NamedTuple):
    """The lines of some orders, sorted by order."""

    order: Array
    row: Array
    level: Array
    least: Array  # the lowest level that the order's terms allow
    life: Array  # in periods
    cycle: Array


def adapted(course: Course, first: OneCycle, lines: Lines, fees: Array) -> tuple[Array, Array]:
    """By how much each order's cost per period falls, and each line's level rises."""
    held = np.maximum(-course.gain[lines.row], 0) * course.means(0, lines.row)
    share = held / np.maximum(np.bincount(lines.order, held), 1e-300)[lines.order]
    leading = np.flatnonzero(share >= _LEAST_SHARE)
    leading = leading[_is_uncertain(course, Lines(*(each[leading] for each in lines)))]
    # A slow row may last far longer than a fixed life would, since it sells by the unit.
    counts = np.zeros(fees.size)
    np.maximum.at(
        counts,
        lines.order[leading],
        (_LIVES * (lines.life + 2 / np.maximum(course.means(0, lines.row), 1e-9)) / lines.cycle)[leading],
    )
    counts = np.minimum(counts + _LIVES, _MOST_CYCLES).astype(int)
    leading = leading[np.argsort(counts[lines.order[leading]], kind="stable")]
    gains = np.zeros(fees.size)
    shifts = np.zeros(lines.row.size)
    starts = np.flatnonzero(np.diff(lines.order[leading], prepend=-1))
    for at in np.split(leading, starts[1:][np.diff(starts // _ROWS) > 0]) if leading.size else ():
        some = Lines(*(each[at] for each in lines))
        orders, owner = np.unique(some.order, return_inverse=True)
        stocks = _Stocks.of(course, first, some, counts[orders].max())
        gain, shifts[at] = stocks.improved(owner, share[at], fees[orders])
        gains[some.order] = gain[owner] / np.cumsum(course.discounts[:, 0])[some.cycle - 1]
    return gains, shifts


def _is_uncertain(course: Course, lines: Lines) -> Array:
    """The lines with steady demand and no other supply, whose stock lasts for an uncertain time."""
    rows = lines.row
    demand = course.model.base_demand.take(lines.row)
    within = np.arange(len(course.factors))[:, None] < 2 * lines.life
    first = course.factors[0, rows]
    steady = np.all(
        ~within | (np.abs(course.factors[:, rows] - first) <= _STEADY * first) & (course.due[:, rows] == 0), axis=0
    )
    spread = _SD * demand.shortage(demand.mean) * np.sqrt(lines.life)
    return np.asarray(steady & (spread > _LEAST_SPREAD * lines.cycle * demand.mean) & (first * demand.mean > 0))


@dataclass(frozen=True, eq=False)
class _Stocks:
    """Each line's stock falls along a lattice. Tables are (lines, points), with any cycles in front."""

    levels: Array
    start: Array  # the point of today's level
    possible: Array  # the levels that can be ordered
    cost: Array  # of one cycle, less that at the last point, which stands for all below it
    demand: Array  # spectra of the demand in 0, 1, ... cycles
    discounts: Array

    @classmethod
    def of(cls, course: Course, first: OneCycle, lines: Lines, count: int) -> _Stocks:
        model, rows = course.model, lines.row
        demand = model.base_demand.take(rows).scaled(course.factors[0, rows])
        sd = _SD * demand.shortage(demand.mean) * np.sqrt(lines.life)
        lot = lot_sizes(model).ravel()[rows]
        pack = model.case_pack.ravel()[rows]
        above = sd + lot + 1 * demand.discrete
        step = (above + demand.mean * lines.life + 4 * sd + lot + 2 * demand.discrete) / _POINTS
        step = np.where(demand.discrete & (step > 1 / _POINTS), np.ceil(step), step)
        start = np.ceil(above / step).astype(np.intp)
        levels = lines.level[:, None] + step[:, None] * (start[:, None] - np.arange(_POINTS))
        costs = first.cost(rows, np.where(model.backorder.ravel()[rows], levels.T, np.maximum(levels.T, 0))).T

        orders = levels - course.projection.stock.ravel()[rows, None]
        in_lots = in_packs(orders - step[:, None] / 2, pack[:, None]) < orders + step[:, None] / 2
        possible = in_lots & (orders >= lot[:, None]) & (levels >= lines.least[:, None] - 1e-9 * step[:, None])
        possible &= levels <= model.capacity.ravel()[rows, None]
        possible[np.arange(rows.size), start] = True

        beyond = -np.diff(demand.shortage(step * np.arange(_POINTS + 1)[:, None]), axis=0).T / step[:, None]
        period = cycle = _spectrum(-np.diff(beyond, axis=1, prepend=1))
        for later in range(1, lines.cycle.max()):
            cycle = np.where(later < lines.cycle[:, None], _spectrum(_values(cycle * period)), cycle)
        sums = [np.ones(cycle.shape, complex)]
        for _ in range(count):
            sums.append(_spectrum(_values(sums[-1] * cycle)))
        discounts = model.discount ** (np.arange(len(sums))[:, None] * lines.cycle)
        return cls(levels, start, possible, costs - costs[:, -1:], np.array(sums), discounts)

    def _expected(self, values: Array) -> Array:
        """From each level, the mean of these values of the level that is left after each number of cycles."""
        last = values[..., -1:]
        return np.asarray(_values(_spectrum(values - last) * self.demand.conj()) + last)

    def improved(self, owner: Array, own: Array, fees: Array) -> tuple[Array, Array]:
        """The fall in each order's cost per cycle, and the rise in each level. `own` are the lines' shares of it."""
        every = np.arange(owner.size)
        share = np.bincount(owner, own)
        means = self._expected(self.cost)
        path = np.zeros((fees.size, len(means)))
        np.add.at(path, owner, means[:, every, self.start].T)
        path = path.T / share
        others = path[:, owner] - means[:, every, self.start]
        first = np.unique(owner, return_index=True)[1]
        cycles = np.cumsum(self.discounts[:, first], axis=0)
        rates = (fees + np.cumsum(self.discounts[:, first] * path, axis=0)) / cycles
        fixed = rate = rates.min(axis=0)

        # Stock that is still too high is no reason to order, whether it is the line's own or the others'.
        count = np.arange(len(means))[:, None]
        pressing = np.where(count < np.argmin(others, axis=0), others.min(axis=0), others)
        calm = pressing <= others[0] + 1e-9 * np.ptp(self.cost, axis=1)
        early = (
            calm[:, :, None] & (np.arange(_POINTS) <= np.argmin(self.cost, axis=1)[:, None]) | (count == 0)[:, :, None]
        )
        for _ in range(_ROUNDS):
            going_on = early | (self.cost < (rate[owner] - pressing)[:, :, None])
            excess = going_on * (self.cost + (others - rate[owner])[:, :, None])
            worth = np.sum(self.discounts[:, :, None] * self._expected(excess), axis=0)
            point = np.argmin(np.where(self.possible, worth, np.inf), axis=1)
            set_life = np.cumsum(self.discounts[:, first] * (path - rate), axis=0).min(axis=0)
            # Two lines often call for the same order, so their gains overlap.
            gain = np.bincount(owner, np.maximum(set_life[owner] - worth[every, point], 0) * np.sqrt(own))
            life = np.sum(self.discounts * self._expected(1.0 * going_on)[:, every, point], axis=0)
            rate = rate + (fees + set_life - gain) * share / np.bincount(owner, own * life)
        return np.maximum(fixed - rate, 0), (self.levels[every, point] - self.levels[every, self.start]) * (
            own >= _NEARLY_ALL
        )


def _spectrum(values: Array) -> Array:
    return np.fft.rfft(values, 2 * _POINTS)


def _values(spectrum: Array) -> Array:
    return np.fft.irfft(spectrum)[..., :_POINTS]
