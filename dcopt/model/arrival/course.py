"""The course of each row's stock from the arrival of today's order, while no later order comes.

With b = 1 − (the row's own stock effect), a level y leaves b^t (y − Y_t) after t periods, unless sales were lost.
So Y_t is the level that lasts t periods: the sum of demand less deliveries, each divided by b^t. A period's profit is
linear in its level but for the shortage, so that of R periods is linear in y, less Σ w_t E(Y_t − y)+.

What other channels' stock draws is taken along a reference path, and is linear in the distance from it.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from dcopt.common.values import Array, times
from dcopt.errors import NotApplicableError
from dcopt.model.arrival.projection import Projection
from dcopt.model.catalogue import Catalogue, arrivals, cover_matrix, first_row, multipliers
from dcopt.model.profit import linear_term

_MOST_DECAY = 5.0  # of |log b^t|; beyond it, early and late periods fit on no one lattice
_SAFETY = 4.0  # times the expected shortage at the mean, which for normal demand is 1.6 standard deviations


def periods_left(model: Catalogue) -> Array:
    """The periods with demand from the arrival of today's order on."""
    return np.asarray(np.maximum(model.sells_until - model.delay, 0))


def write_off(model: Catalogue) -> Array:
    """What a unit loses that is left after the last period with demand."""
    return np.asarray(model.discount * np.maximum(model.cost - model.salvage, 0))


def longest_lives(model: Catalogue) -> Array:
    """The periods over which a row's own stock effect can be followed."""
    kept = np.einsum("ijj->ij", cover_matrix(model))
    decay = np.abs(np.log(np.maximum(kept, 1e-300)))
    return np.asarray(np.maximum(_MOST_DECAY // np.maximum(decay, 1e-9), 1))


def refuse_strong_effects(model: Catalogue, cycles: Array) -> None:
    if (strong := cycles > longest_lives(model)).any():
        at, name = first_row(model, strong)
        raise NotApplicableError(
            f"the stock effect of {name} is so strong that an order would be gone long before its cycle of "
            f"{cycles.flat[at]} periods ends. Check the effect, or order more often."
        )


class Affine(NamedTuple):
    """`matrix` y + `offset`, for each item."""

    matrix: Array
    offset: Array

    def at(self, levels: Array) -> Array:
        return np.asarray(times(self.matrix, levels) + self.offset)


class Totals(NamedTuple):
    """Over each row's first periods, if no sale is lost. All but the last two are discounted."""

    periods: Array
    base_demand: Array
    levels: Affine  # at the start of each period
    left: Affine  # at the end of the last
    delivered: Array


class Course:
    """Tables are (periods, rows), from the period of arrival on. Other arrays have an entry for each row."""

    def __init__(self, model: Catalogue, projection: Projection, lives: Array, horizon: int) -> None:
        """`lives` are about how long today's orders will last, which sets the reference path."""
        self.model = model
        self.projection = projection
        self.discounts = model.discount ** np.arange(horizon)[:, None]
        self.kept = np.where(longest_lives(model) > 1, np.einsum("ijj->ij", cover_matrix(model)), 1).ravel()  # b
        self.gain = linear_term(model).ravel()
        self.last = periods_left(model).ravel()
        self.write_off = write_off(model).ravel()
        self.factors = self._factors(horizon)
        self.due = self._due(horizon)
        self.reference = self._reference(lives)
        self.drawn = self._drawn(lives)

    def _factors(self, horizon: int) -> Array:
        model = self.model
        if len(model.season) == 1 and not model.row_season.size and np.isinf(self.last).all():
            return np.broadcast_to(multipliers(model, 1).ravel(), (horizon, self.last.size))
        return np.array([multipliers(model, model.delay + period + 1).ravel() for period in range(horizon)])

    def _due(self, horizon: int) -> Array:
        """What arrives with today's order is in the projected stock already."""
        due = arrivals(self.model).reshape(-1, self.last.size)
        wait, row = np.nonzero(due)
        period = wait - self.model.delay.ravel()[row]
        if not (later := (period > 0) & (period < horizon)).any():
            return np.broadcast_to(0.0, self.factors.shape)
        table = np.zeros(self.factors.shape)
        table[period[later], row[later]] = due[wait[later], row[later]]
        return table

    def means(self, period: Any, rows: Any = slice(None)) -> Array:
        """Mean base demand, in periods counted from 0."""
        return np.asarray(self.factors[period][..., rows] * self.model.base_demand.mean.ravel()[rows])

    def _reference(self, lives: Array) -> Array:
        """Levels that would last these lives."""
        model, own = self.model, self.projection.own
        needed = _SAFETY * np.ravel(own.shortage(own.mean) * np.sqrt(lives + model.delay))
        for period in reversed(range(min(lives.max(), len(self.factors)))):
            earlier = np.maximum((needed + self.means(period)) / self.kept - self.due[period], 0)
            needed = np.where(period < lives.ravel(), earlier, needed)
        needed = np.where(model.next_order > 0, 0, np.minimum(needed.reshape(model.shape), model.capacity))
        return np.asarray(np.maximum(needed, self.projection.stock))

    def _drawn(self, lives: Array) -> Array:
        """The demand that other channels' stock adds, if each is filled up to its reference at the end of its life."""
        model = self.model
        across = model.stock_effect * (1 - np.eye(len(model.channels)))
        if not across.any():
            return np.broadcast_to(0.0, self.factors.shape)
        drawn = np.empty(self.factors.shape)
        stock = self.reference
        for period in range(len(drawn)):
            stock = np.where(period % lives == 0, self.reference, stock + self.due[period].reshape(model.shape))
            drawn[period] = times(across, stock).ravel()
            left = self.kept * stock.ravel() - self.means(period) - drawn[period]
            stock = np.maximum(left, 0).reshape(model.shape)
        return drawn

    def shares(self, count: int, rows: Any) -> Array:
        """b^t for the first periods."""
        return np.asarray(self.kept[rows] ** np.arange(1, count + 1)[:, None])

    def shifts(self, count: int, rows: Any) -> Array:
        """What is certain in each period's demand less deliveries."""
        return np.asarray(self.drawn[:count, rows] - self.kept[rows] * self.due[:count, rows])

    def weights(self, count: int, rows: Any) -> tuple[Array, Array]:
        """w_t, where period t is not the last of an order's life, and where it is."""
        model, discount = self.model, self.model.discount
        mismatch = model.mismatch.ravel()[rows]
        shares = self.discounts[:count] * self.shares(count, rows)
        # A lost sale is counted once, in the last period. Until then it only spares the stock that it leaves.
        spared = np.maximum(mismatch * (1 - discount * self.kept[rows]) - discount * self.gain[rows], 0)
        ending = np.arange(1, count + 1)[:, None] == self.last[rows]
        inner = np.where(model.backorder.ravel()[rows], mismatch, spared)
        return shares * inner, shares * (mismatch + ending * self.write_off[rows])

    def _levels(self, count: int) -> Iterator[tuple[Affine, Affine]]:
        """Each period's mean stock at its start and at its end."""
        shape = self.model.shape
        step = cover_matrix(self.model)
        matrix = np.broadcast_to(np.eye(shape[1]), step.shape)
        stock = self.reference
        for period in range(count):
            stock = stock + self.due[period].reshape(shape)
            start = Affine(matrix, stock - times(matrix, self.reference))
            matrix = step @ matrix
            stock = np.einsum("ijj->ij", step) * stock - (self.means(period) + self.drawn[period]).reshape(shape)
            yield start, Affine(matrix, stock - times(matrix, self.reference))

    def totals(self, lives: Array) -> Totals:
        shape = self.model.shape
        periods, demand, offset, last_offset, delivered = np.zeros((5, *shape))
        matrix, last_matrix = np.zeros((2, *shape, shape[1]))
        for period, (start, end) in enumerate(self._levels(lives.max())):
            weight = self.discounts[period] * (period < lives)
            periods += weight
            demand += weight * self.means(period).reshape(shape)
            delivered += (period < lives) * self.due[period].reshape(shape)
            matrix += weight[:, :, None] * start.matrix
            offset += weight * start.offset
            ends = period + 1 == lives
            last_matrix[ends] = end.matrix[ends]
            last_offset[ends] = end.offset[ends]
        return Totals(periods, demand, Affine(matrix, offset), Affine(last_matrix, last_offset), delivered)
