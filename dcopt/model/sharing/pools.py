"""Pooled shortages: T = E(Σ demands + Σ overflows − a source's level)+, which is convex in an item's levels.

The demands are summed into one distribution. Each overflow (ε − z)+ is integrated over slices of its ε, or over Sobol'
points where there are several. Under joint scenarios, the points are the scenarios.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

import numpy as np

from dcopt.common.lazy import sparse
from dcopt.common.values import Array, matches, times
from dcopt.demand.demand import Demand
from dcopt.demand.families import Constant
from dcopt.demand.sums import slices, summed
from dcopt.errors import InputError
from dcopt.model.rows import MOST_HINGES, Matrix, Role, Rows, Variables, pick

# Points for one overflow, and for several: so many in all, and from so few to so many for each pool.
# The error of n slices is about 0.6 / n² standard deviations.
_POINTS = {1: (2**14, 24, 512), 2: (2**15, 128, 2048)}
_WORTH_PARTING = 200  # pools; on fewer, NumPy's overhead is all that they cost
_CELLS = 2**15  # of points that are evaluated together, so that they stay in the processor's cache


class Members(NamedTuple):
    """What some pooled shortages consist of. Masks are (pools, channels)."""

    item: Array  # rising
    source: Array
    demands: Array
    overflows: Array

    def take(self, pools: Array) -> Members:
        return Members(*(each[pools] for each in self))


@dataclass(frozen=True, eq=False)
class Pools:
    """Pools with the same number of overflows. T = Σ `chances` L(`cover` y − `extra` − Σ (`points` − `covers` y)+)."""

    number: Array  # among all the pools that were asked for
    item: Array  # rising
    base: Demand
    cover: Array  # (pools, channels)
    covers: Array  # (pools, overflows, channels)
    points: Array  # (pools, overflows, n)
    extra: Array  # (pools, n), or (pools, 1)
    chances: Array  # (pools, n)

    def of_items(self, items: Array) -> Pools:
        """Those of these items, which may repeat, numbered by their place in the list."""
        item, at = matches(self.item, items)
        return replace(self.take(at), item=item)

    def take(self, at: Array) -> Pools:
        return Pools(*(getattr(self, each.name).take(at, *[0] * (each.name != "base")) for each in fields(self)))

    def at(self, levels: Array, *, slopes: bool = False) -> tuple[Array, Array]:
        """T for each pool's levels, shaped (..., pools, channels); and its gradient, or else zeros."""
        cover = np.einsum("...pc,pc->...p", levels, self.cover)
        covers = np.einsum("...pc,phc->h...p", levels, self.covers)
        value, risk, risks = np.zeros(cover.shape), np.zeros(cover.shape), np.zeros(covers.shape)
        for chances, left, over in self._pieces(cover, covers):
            shortage, chance = self.base.tangent(left) if slopes else (self.base.shortage(left), 0)
            value += np.einsum("n...,n...->...", chances, shortage)
            if slopes:
                short = chances * chance
                risk += short.sum(axis=0)
                for each, excess in zip(risks, over, strict=True):
                    each += np.einsum("n...,n...->...", short, np.sign(excess))
        return value, -(risk[..., None] * self.cover + np.einsum("h...p,phc->...pc", risks, self.covers))

    def risk(self, levels: Array, noise: Array) -> Array:
        """The chance that the shortage passes `noise`."""
        cover = np.einsum("...pc,pc->...p", levels, self.cover) + noise
        pieces = self._pieces(cover, np.einsum("...pc,phc->h...p", levels, self.covers))
        return np.asarray(sum(np.sum(chances * (1 - self.base.cdf(left)), axis=0) for chances, left, _ in pieces))

    def _pieces(self, cover: Array, covers: Array) -> Iterator[tuple[Array, Array, list[Array]]]:
        """For some points at a time, along a first axis: their chances, what is left for the base, and overflows."""
        count, front = max(_CELLS // max(cover.size, 1), 1), (slice(None), *[None] * (cover.ndim - 1))
        for start in range(0, self.chances.shape[1], count):
            some = slice(start, start + count)
            over = [np.maximum(self.points[:, at, some].T[front] - each, 0) for at, each in enumerate(covers)]
            extra = self.extra[:, some if self.extra.shape[1] > 1 else slice(1)].T[front]
            yield self.chances[:, some].T[front], cover - extra - sum(over), over


def pools_of(members: Members, demand: Demand, matrix: Array, *, by_scenario: bool = False) -> list[Pools]:
    """`matrix` is I − G. With `by_scenario`, even a pool with no overflow has a point for each scenario."""
    lone = ~members.demands.any(axis=1) & (members.overflows.sum(axis=1) == 1)  # ((ε − z)+ − y)+ = (ε − z − y)+
    counts = members.overflows.sum(axis=1) - lone
    found: list[Pools] = []
    for count in np.unique(counts).tolist():
        number = np.flatnonzero(counts == count)
        item, source, demands, overflows = members.take(number)
        promoted = overflows & lone[number, None]
        width = matrix.shape[1]
        cover = np.eye(width)[source] - demands + np.einsum("pj,pjc->pc", demands | promoted, matrix[item])
        channel = np.nonzero(overflows & ~promoted)[1].reshape(number.size, count)
        positions = np.sort(np.where(demands | promoted, item[:, None] * width + np.arange(width), -1), axis=1)
        positions = positions[:, -max(np.sum(positions >= 0, axis=1).max(), 1) :]
        base = summed(demand, positions, as_tables=count > 0)
        extra = np.zeros((number.size, 1))
        if demand.joint and (count or by_scenario):
            extra, base = base.scenarios, Demand(base.shape, [(np.arange(number.size), Constant(extra[:, 0]))])
            points, chances = demand.scenarios[item[:, None], channel], np.full(extra.shape, 1 / extra.shape[1])
        else:
            points, chances = _points(demand, item[:, None] * width + channel)
        pools = Pools(number, item, base, cover, matrix[item[:, None], channel], points, extra, chances)
        found += _by_length(pools) if count == 1 and not demand.joint else [pools]
    return found


def _by_length(pools: Pools) -> Iterator[Pools]:
    """Without the points that have no chance. Slow movers have few that do, so many of them go apart."""
    lengths = np.sum(pools.chances > 0, axis=1)
    short = (lengths <= lengths.max() / 2) & (lengths.size > _WORTH_PARTING)
    for rows in filter(len, map(np.flatnonzero, (short, ~short))):
        some = pools.take(rows)
        order = np.argsort(some.chances <= 0, axis=1, kind="stable")[:, : lengths[rows].max()]
        points = np.take_along_axis(some.points, order[:, None], axis=2)
        yield replace(some, points=points, chances=np.take_along_axis(some.chances, order, axis=1))


def _points(demand: Demand, positions: Array) -> tuple[Array, Array]:
    """Values of the demands at these positions, shaped (pools, overflows, n), and their chances."""
    pools, count = positions.shape
    if not count:
        return np.empty((pools, 0, 1)), np.ones((pools, 1))
    total, least, most = _POINTS[min(count, 2)]
    n = int(np.clip(total // pools, least, most))
    if count == 1:
        points, chances = slices(demand.take(positions.ravel()), n)
        return points.T[:, None], chances.T
    from scipy.stats import qmc

    power = n.bit_length() - 1
    ranks = (qmc.Sobol(count, seed=0).random_base2(power) * 2**power).astype(np.intp)
    means = slices(demand.take(positions.ravel()), 2**power, even=True)[0].reshape(-1, pools, count)
    return np.take_along_axis(means, ranks[:, None], axis=0).transpose(1, 2, 0), np.full((pools, 2**power), 0.5**power)


def on_levels(item: Array, weights: Array, width: int) -> Matrix:
    """The matrix over all `width` levels whose row i has `weights[i]` on the channels of `item[i]`."""
    row, channel = np.nonzero(weights)
    return sparse.csr_array((weights[row, channel], (row, item[row] * weights.shape[1] + channel)), (item.size, width))


def scenario_rows(name: str, pools: Pools, positions: Array, size: Array, remedy: str) -> list[Rows]:
    """A variable `name` of at least the shortage, for each pool and, within it, each scenario."""
    count, overflows, n = pools.points.shape
    if count * (overflows + 1) * n > MOST_HINGES:
        raise InputError(f"shared stock in {n:,} scenarios needs over {MOST_HINGES:,} variables. {remedy}")

    def hinge(name: str, cover: Array, repeats: int, bound: Array, less: dict[str, Matrix]) -> Rows:
        owners = np.repeat(positions, repeats)
        level = on_levels(np.repeat(pools.item, repeats), np.repeat(cover, n, axis=0), size.size)
        terms = {name: pick(np.arange(owners.size), owners.size), "level": level, **less}
        variables = (Variables(name, size.ravel()[owners], lower=0, positions=owners),)
        return Rows(f"{name}_floor", terms, bound.ravel(), False, variables, owners, role=Role.DEFINITION)

    if not overflows:
        return [hinge(name, pools.cover, n, pools.extra, {})]
    over = hinge(f"{name}_over", pools.covers.reshape(count * overflows, -1), overflows * n, pools.points, {})
    together = sparse.kron(sparse.eye_array(count), sparse.hstack([sparse.eye_array(n)] * overflows), format="csr")
    return [over, hinge(name, pools.cover, n, pools.extra, {f"{name}_over": -together})]


def scenario_shortages(pools: Pools, levels: Array) -> Array:
    """The same by plain evaluation at levels shaped (items, channels): (pools, scenarios)."""
    levels = levels[pools.item]
    over = np.maximum(pools.points - np.einsum("pc,phc->ph", levels, pools.covers)[:, :, None], 0).sum(axis=1)
    return np.asarray(np.maximum(pools.extra + over - np.sum(levels * pools.cover, axis=1, keepdims=True), 0))


@dataclass(frozen=True, eq=False)
class Pooled:
    """The shortages of items whose channels share stock: each row's is `own` L(z) + Σ `share` T over its pools."""

    own: Array  # (items, channels)
    parts: tuple[Pools, ...]
    channel: Array  # by the number of a pool
    share: Array
    guess: Array  # of each item's best levels; a search may leave its result here for the next

    def take(self, items: Array) -> Pooled:
        parts = (part.of_items(items) for part in self.parts)
        return replace(
            self, own=self.own[items], guess=self.guess[items], parts=tuple(each for each in parts if each.item.size)
        )

    @property
    def rows(self) -> Array:
        """Where the shortage is not simply L(z)."""
        rows = np.zeros(self.own.shape, bool)
        for part in self.parts:
            rows[part.item, self.channel[part.number]] = True
        return rows

    @property
    def members(self) -> Array:
        """The levels on which any pooled shortage depends."""
        members = np.zeros(self.own.shape, bool)
        for part in self.parts:
            np.logical_or.at(members, part.item, (part.cover != 0) | part.covers.any(axis=1))
        return members

    def positions(self, part: Pools) -> Array:
        """The row that each of these pools counts for."""
        return np.asarray(part.item * self.own.shape[1] + self.channel[part.number])

    def shortage(self, plain: Array, levels: Array) -> Array:
        """From each row's L(z), and the levels."""
        shortage = self.own * plain
        for part in self.parts:
            self._add(shortage, part, self.share[part.number] * part.at(levels[..., part.item, :])[0])
        return np.asarray(shortage)

    def tangents(self, demand: Demand, matrix: Array, levels: Array) -> tuple[Array, Array]:
        """The shortages, and their gradients, shaped (..., items, channels, channels). `matrix` is I − G."""
        shortage, risk = (self.own * each for each in demand.tangent(times(matrix, levels)))
        slopes = -risk[..., None] * matrix
        for part in self.parts:
            value, gradient = part.at(levels[..., part.item, :], slopes=True)
            share = self.share[part.number]
            self._add(shortage, part, share * value)
            self._add(np.moveaxis(slopes, -1, 0), part, share * np.moveaxis(gradient, -1, 0))
        return shortage, slopes

    def _add(self, totals: Array, part: Pools, values: Array) -> None:
        rows: Any = (..., part.item, self.channel[part.number])
        if part.item.size == len(self.own) and np.all(part.item[1:] > part.item[:-1]) and np.ptp(rows[2]) == 0:
            totals[..., rows[2][0]] += values  # one pool in each item, as is usual, needs no indexing
        else:
            np.add.at(totals, rows, values)
