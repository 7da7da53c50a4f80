"""Weighted sums of the shortages of a `Course`, each as the shortage function of one mixed distribution."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from dcopt.common.values import Array, times
from dcopt.demand.demand import Demand
from dcopt.demand.derived import Tabulated
from dcopt.demand.lattice import Lattice, trimmed
from dcopt.model.arrival.course import Course
from dcopt.model.arrival.sums import FINE, batches


class Weights(NamedTuple):
    """(periods, rows), on E(Y_t − y)+: where t is not the last period, and where it is."""

    inner: Array
    last: Array
    of_peak: Array | bool  # whether Y_t is the greatest so far, as for sales that stay lost after a delivery


class Mixture(NamedTuple):
    """The sum is `weight` × the shortage of `demand` at the cover z."""

    weight: Array
    demand: Demand

    def at(self, cover: Array) -> Array:
        return np.asarray(self.weight * self.demand.shortage(cover))


def mixtures(
    course: Course, lives: Array, cover: Array, weigh: Callable[[int, Array], Sequence[Weights]]
) -> list[Mixture]:
    """One for each of the sets of weights that `weigh` gives for so many periods of some rows.

    `cover` is the matrix from levels to z. A row that lives one period keeps the demand that it has.
    """
    shape = course.model.shape
    lives = lives.ravel()
    own = np.einsum("ijj->ij", cover).ravel()
    others = times(cover, course.reference).ravel() - own * course.reference.ravel()
    weights = [each.last[0] / course.kept for each in weigh(1, np.arange(lives.size))]
    tables: list[dict[bool, list[tuple[Array, Tabulated]]]] = [defaultdict(list) for _ in weights]
    bounded = np.isfinite(course.model.base_demand.quantile(1.0)).ravel()
    for batch in batches(course, np.where(lives > 1, lives, 0), FINE):
        rows = batch.rows
        period = np.arange(1, batch.count + 1)[:, None]
        sets = weigh(batch.count, rows)
        shares = np.array([(period < lives[rows]) * each.inner + (period == lives[rows]) * each.last for each in sets])
        masses = np.zeros((len(sets), rows.size, batch.width))
        for at, (net, peak) in enumerate(batch.periods()):
            for mixed, share, each in zip(masses, shares[:, at], sets, strict=True):
                if share.any():
                    mixed += share[:, None] * (net if peak is net else np.where(np.c_[each.of_peak], peak, net))
        origin = own[rows] * batch.origin + others[rows]
        step = own[rows] * batch.step
        for weight, table, mixed, total in zip(weights, tables, masses, shares.sum(axis=1), strict=True):
            weight[rows] = total / own[rows]
            for kind in np.unique(batch.discrete[total > 0]).tolist():
                some = (total > 0) & (batch.discrete == kind)
                lattice = Lattice(origin[some], step[some], trimmed(mixed[some], batch.tail[some]), 0 * step[some])
                table[kind].append(
                    (rows[some], Tabulated.of(lattice, lattice.moments[0], bounded[rows[some]], discrete=kind))
                )
    return [
        Mixture(weight.reshape(shape), _demand(course, table)) for weight, table in zip(weights, tables, strict=True)
    ]


def _demand(course: Course, tables: dict[bool, list[tuple[Array, Tabulated]]]) -> Demand:
    groups = [
        (np.concatenate([rows for rows, _ in parts]), Tabulated.joined([table for _, table in parts]))
        for parts in tables.values()
    ]
    return course.projection.demand.with_groups(groups)
