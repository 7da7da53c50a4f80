"""Profit per period in single scenarios, apart from what is alike in all of them."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from dcopt.common.values import Array, times
from dcopt.demand.demand import Demand
from dcopt.model.arrival.models import Cycle, dumping
from dcopt.model.catalogue import Catalogue
from dcopt.model.limit import Uncertain


def of_one_period(model: Catalogue, scenarios: Array, surprises: Array | None) -> Uncertain:
    earned = (model.margin + model.overage)[:, :, None] * scenarios
    windfall = 0 if surprises is None else model.margin[:, :, None] * surprises
    return Uncertain(earned + windfall, scenarios[:, :, None], model.mismatch[:, :, None])


def of_cycles(model: Cycle, first: Array, surprises: Array | None, draw: Callable[[Demand], Array]) -> Uncertain:
    """Along paths that start with these scenarios. What is `earned` has a mean of 0."""
    course, cycles = model.outcomes.course, model.outcomes.cycles
    given = course.model
    count = int(cycles.max())
    every = slice(None)
    later = [draw(given.base_demand.scaled(factors.reshape(given.shape))) for factors in course.factors[1:count]]
    demand = np.reshape([first, *later], (count, cycles.size, -1))
    shares = course.shares(count, every)[:, :, None]
    period = np.arange(1, count + 1)[:, None]
    needed = np.cumsum((demand + course.shifts(count, every)[:, :, None]) / shares, axis=0)

    noise = demand - course.means(slice(count))[:, :, None]
    missing = shares * np.cumsum(noise / shares, axis=0)  # of the mean stock at the end of each period
    discounts = course.discounts[:count] * (period <= cycles.ravel())
    earned = np.ravel(given.margin + given.overage)[:, None] * np.einsum("tr,trn->rn", discounts, noise)
    earned -= course.gain[:, None] * np.einsum("tr,trn->rn", discounts[1:], missing[:-1])
    earned += dumping(course, cycles).reshape(-1, 1) * missing[cycles.ravel() - 1, np.arange(cycles.size)]
    earned += 0 if surprises is None else given.margin.reshape(-1, 1) * surprises.reshape(earned.shape)

    cover, periods = model.outcomes.totals.left.matrix, model.outcomes.totals.periods
    own = np.where(cycles > 1, np.einsum("ijj->ij", cover), course.kept.reshape(cycles.shape)).ravel()
    others = times(cover * (1 - np.eye(given.shape[1])), course.reference).ravel()
    needed = np.where(given.backorder.reshape(-1, 1), needed, np.maximum.accumulate(needed, axis=0))
    inner, last = course.weights(count, every)
    weights = ((period < cycles.ravel()) * inner + (period == cycles.ravel()) * last) / own
    return Uncertain(
        earned.reshape(first.shape) / periods[:, :, None],
        (own[:, None] * needed + others[:, None]).swapaxes(0, 1).reshape(*given.shape, count, -1),
        weights.T.reshape(*given.shape, count) / periods[:, :, None],
        periods,
    )
