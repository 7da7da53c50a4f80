"""Sums of independent demands, and a demand as a few values. Each works on a flat row of demand."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from dcopt.common.lazy import special
from dcopt.common.values import Array
from dcopt.demand.counts import NegativeBinomial, Poisson
from dcopt.demand.demand import Demand, Group
from dcopt.demand.derived import Shifted, Tabulated
from dcopt.demand.families import Constant, Gamma, Normal
from dcopt.demand.lattice import Outline

_TAILS = (1e-8, 1e-6, 1e-4)  # chances to cut off at each end: the first that leaves steps of _COARSEST
_COARSEST = 0.06  # of a standard deviation
_CELLS = 100_000  # of the rows that are convolved together, so that they stay in the processor's cache
_STEPS = 2**16  # to a standard deviation, shared among all sums: one item is exact, and a catalogue is quick
_STEPS_PER_SD = (5, 512)
_LEAST_RANGE = 2048  # steps across a sum; whole numbers within it stay whole


def slices(demand: Demand, count: int, *, even: bool = False) -> tuple[Array, Array]:
    """The mean and the chance of each of `count` slices, both shaped (count, rows).

    Slices are as likely as each other if `even`. Else they suit a normal density best, and end where counts do.
    """
    shares = np.arange(1, count)[:, None] / count
    chances = shares if even else special.ndtr(np.sqrt(3) * special.ndtri(shares))
    edges = demand.quantile(chances)
    chances = np.broadcast_to(chances, edges.shape) if even else demand.cdf(edges)
    above = np.vstack([demand.mean, demand.shortage(edges) + edges * (1 - chances), 0 * demand.mean])
    masses = np.diff(chances, axis=0, prepend=0, append=1)
    low, high = np.vstack([edges[0] - np.inf, edges]), np.vstack([edges, edges[-1] + np.inf])
    means = np.clip(-np.diff(above, axis=0) / np.maximum(masses, 1e-300), low, high)
    means = np.where(masses > 1e-13, means, np.vstack([edges, edges[-1]]))  # less is rounding
    whole = np.round(means)
    return np.where(demand.discrete & (np.abs(means - whole) < 1e-7), whole, means), masses


def variances(demand: Demand) -> Array:
    """Exact for the families that know theirs, and else from slices."""
    found = demand.variance_as(Normal, Gamma, Poisson, NegativeBinomial)
    if (rows := np.flatnonzero(np.isnan(found))).size:
        some = demand.take(rows)
        means, masses = slices(some, 32)
        found.flat[rows] = np.sum(masses * (means - some.mean) ** 2, axis=0)
    return found


def is_count(demand: Demand) -> Array:
    return np.asarray(~np.isnan(demand.variance_as(Poisson, NegativeBinomial)))


def is_normal(demand: Demand) -> Array:
    return np.asarray(~np.isnan(demand.variance_as(Normal)))


def is_constant(demand: Demand) -> Array:
    return np.asarray(demand.discrete & ~is_count(demand) & (demand.shortage(demand.mean) == 0))


def _is_slow(demand: Demand) -> Array:
    return np.asarray(~np.isnan(demand.variance_as(Poisson, NegativeBinomial, Gamma)))


def matched(mean: Array, variance: Array, counted: Array, normal: Array) -> Demand:
    """A demand with these moments: a count where `counted` allows it, normal where asked, and else gamma."""
    shape, mean, variance, normal = mean.shape, mean.ravel(), variance.ravel(), normal.ravel()
    sd = np.sqrt(np.maximum(variance, 0))
    counted = counted.ravel() & (variance > 0.9 * mean) & (mean > 0)
    kinds = np.select(
        [sd <= 1e-9 * np.abs(mean), counted & (variance <= mean * (1 + 1e-6)), counted, normal | (mean <= 0)],
        [0, 1, 2, 3],
        4,
    )
    families = Constant(mean), Poisson(mean), NegativeBinomial(mean, sd), Normal(mean, sd), Gamma(mean, sd)
    rows = (np.flatnonzero(kinds == kind) for kind in range(len(families)))
    return Demand.of_groups(shape, [(at, family.take(at)) for at, family in zip(rows, families, strict=True)])


def summed(demand: Demand, members: Array, *, as_tables: bool = False) -> Demand:
    """The sum of the demands at each row of these positions, shaped (sums, n) and padded with −1.

    With `as_tables`, a family with special functions is tabulated too, which is quicker to evaluate many times.
    """
    given = members >= 0
    if demand.joint:
        return Demand.jointly(
            np.sum(demand.scenarios.reshape(demand.mean.size, -1)[members], axis=1, where=given[:, :, None])
        )
    members = np.where(given, members, 0)
    each = demand.take(members)
    means = each.mean * given
    random = given & ~is_constant(each)
    certain = np.sum(means * ~random, axis=1)
    left, groups = np.ones(len(members), bool), list[Group]()

    def settle(rows: Array, found: Demand) -> None:
        left[rows] = False
        groups.append((rows, Shifted(found, certain[rows])))

    if (rows := np.flatnonzero((random.sum(axis=1) == 1) & (not as_tables or ~_is_slow(each).any(axis=1)))).size:
        settle(rows, demand.take(members[rows][random[rows]]))
    for family in (Normal,) if as_tables else (Normal, Poisson):
        variance = np.sum(each.variance_as(family), axis=1, where=random)
        if (rows := np.flatnonzero(left & np.isfinite(variance))).size:
            counted = np.full(rows.size, family is Poisson)
            settle(rows, matched(np.sum(means * random, axis=1)[rows], variance[rows], counted, ~counted))
    if (rows := np.flatnonzero(left)).size:
        padded = each.with_groups([(np.flatnonzero(~given), Constant(np.zeros(np.sum(~given))))])
        groups += _convolved(padded, rows)
    return Demand.of_groups(left.shape, groups)


def _is_bounded(demand: Demand) -> Array:
    """Whether each sum along the last axis is."""
    bounded = is_count(demand).sum(axis=1) == 0
    if (rows := np.flatnonzero(bounded)).size:
        each = demand.take(rows[:, None] * demand.shape[1] + np.arange(demand.shape[1]))
        bounded[rows] = np.isfinite(each.quantile(1.0).sum(axis=1))
    return np.asarray(bounded)


def _convolved(demand: Demand, rows: Array) -> Iterator[Group]:
    """The sums along the last axis, for these places on the first."""
    width = demand.shape[1]
    fineness = np.clip(_STEPS / rows.size, *_STEPS_PER_SD)
    most, tail = max(_LEAST_RANGE, 64 * fineness), np.full(rows.size, _TAILS[0])
    for wider in (*_TAILS[1:], None):
        outlines = [Outline.of(demand.take(rows * width + at), tail) for at in range(width)]
        spread = np.sqrt(sum(each.spread**2 for each in outlines))
        reach = np.asarray(sum(each.high - each.low for each in outlines))
        if wider is None or not (heavy := reach > _COARSEST * most * spread).any():
            break
        tail = np.where(heavy, wider, tail)
    whole = np.all([each.whole for each in outlines], axis=0) & (reach <= most)
    step = np.where(whole, 1, np.maximum(spread / fineness, reach / most))
    mean, bounded = demand.mean[rows].sum(axis=1), _is_bounded(demand.take(rows[:, None] * width + np.arange(width)))
    for discrete in np.unique(whole).tolist():
        order = np.flatnonzero(whole == discrete)
        order = order[np.argsort((reach / step)[order], kind="stable")]
        tables = []
        for at in np.split(order, np.flatnonzero(np.diff(np.cumsum((reach / step)[order]) // _CELLS)) + 1):
            total, *others = (each.on(at, step[at]) for each in outlines)
            for other in others:
                total = total.plus(other, np.full(at.size, _TAILS[0]))
            total = total if discrete else total.sharpened(-(step[at] ** 2) / 12)
            table = Tabulated.of(total, mean[at], bounded[at], discrete=discrete)
            # The tail that was cut off adds its mean to every shortage.
            beyond = np.maximum(mean[at] - total.moments[0], 0) / total.step
            tables.append(replace(table, short=table.short + np.repeat(beyond, table.last - table.first + 1)))
        yield rows[order], Tabulated.joined(tables)
