"""Where a source plans ahead, a row with no stock of its own is folded into it: one row, with the summed demand.

Lead times, order days and fees then take that row as any other. Its shortage costs what the last unit short would: a
mean of the claims' gains, which leans to those that are served last.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from dcopt.common.lazy import special
from dcopt.common.values import Array, times
from dcopt.demand.demand import Demand, Group
from dcopt.demand.derived import Shifted
from dcopt.demand.families import Constant
from dcopt.demand.sums import is_constant, is_count, is_normal, matched, summed, variances
from dcopt.model.catalogue import (
    Catalogue,
    Served,
    arrivals,
    at_source,
    is_source,
    multipliers,
    season_lengths,
    seasonal,
    to_source,
)
from dcopt.model.model import Model, with_stock
from dcopt.model.profit import Figures, Totals
from dcopt.model.rows import pick
from dcopt.model.sharing.serving import Serving, folded, own_part
from dcopt.model.supply.suppliers import Entries
from dcopt.model.terms import Straight


def gathered(values: Array, link: Array) -> Array:
    """The values with each linked row's moved to its source."""
    return np.asarray(values * (link < 0) + to_source(values, link))


def merged_calendar(model: Catalogue, link: Array, means: Array) -> dict[str, Any]:
    """The fields that give each source the season and the end of all demand on it, from each row's mean demand."""
    changes: dict[str, Any] = {}
    if "sells_until" in model.row_terms:
        ends = np.where(is_source(link) & (means == 0) & np.isinf(model.sells_until), -np.inf, model.sells_until)
        item, channel = np.nonzero(link >= 0)
        np.maximum.at(ends, (item, link[item, channel]), ends[item, channel])
        changes["row_terms"] = {**model.row_terms, "sells_until": Entries.of_numbers(ends)}
    if not model.row_season.size and np.all(model.season == model.season[:, :1]):
        return changes
    lengths = np.where(season_lengths(model) > 0, season_lengths(model), len(model.season))
    factors = np.array([seasonal(model, period + 1) for period in range(lengths.max())])
    differs = to_source(np.any(factors != at_source(factors, link), axis=0), link) > 0
    total = means + to_source(means, link)
    merged = (factors * means + to_source(factors * means, link)) / np.where(total > 0, total, 1)
    item, channel = np.nonzero(link >= 0)
    np.maximum.at(lengths, (item, link[item, channel]), lengths[item, channel])
    seasons = np.full((*model.shape, len(factors)), np.nan)
    seasons[:, :, : model.row_season.shape[2]] = model.row_season[:, :, : len(factors)]
    listed = np.where(np.arange(len(factors)) < lengths[:, :, None], np.moveaxis(np.maximum(merged, 0), 0, 2), np.nan)
    return changes | {"row_season": np.where((differs & (total > 0))[:, :, None], listed, seasons)}


@dataclass(frozen=True, eq=False)
class Folding:
    """`given` is the model at landed cost."""

    given: Model
    link: Array  # `ships_from` of the folded rows, and else −1

    @classmethod
    def of(cls, model: Model) -> Folding:
        return cls(model, np.where(folded(model), model.ships_from, -1))

    @cached_property
    def lever(self) -> Array:
        """The channel of the source, for it and its folded rows; else −1."""
        return np.where(is_source(self.link), np.arange(self.link.shape[1]), self.link)

    def of_pool(self, values: Array) -> Array:
        """Each row's value, or its source's."""
        return np.where(self.link >= 0, at_source(values, self.link), values)

    @cached_property
    def own_demand(self) -> Demand:
        """Each row's ε in the period in which today's order arrives at its source."""
        return self.given.base_demand.scaled(multipliers(self.given, self.of_pool(self.given.delay).astype(int) + 1))

    @cached_property
    def _serving(self) -> Serving:
        return Serving.of(replace(self.given, ships_from=self.link), self.link >= 0)

    def later(self, values: Array) -> Array:
        """For each row of a pool, the sum of the values of those that are served after it."""
        turns, sums = self._serving.turns[:, :, 0], np.zeros(values.shape)
        for at in np.flatnonzero(np.any(self.lever >= 0, axis=0)):
            sums += values[..., at, None] * ((self.lever == self.lever[:, at, None]) & (turns < turns[:, at, None]))
        return np.asarray(sums * (self.lever >= 0))

    def earlier(self, values: Array) -> Array:
        """The value of the row that is served just before each, or 0."""
        after, found = self.later(np.ones(self.link.shape)), np.zeros(values.shape)
        for at in np.flatnonzero(np.any(self.lever >= 0, axis=0)):
            found += values[..., at, None] * (
                (self.lever == self.lever[:, at, None]) & (after + 1 == after[:, at, None])
            )
        return np.asarray(found * (self.lever >= 0))

    @cached_property
    def variance(self) -> Array:
        """Of `own_demand`, in the pools."""
        variance, rows = np.zeros(self.link.shape), np.flatnonzero(self.lever >= 0)
        variance.flat[rows] = variances(self.own_demand.take(rows))
        return variance

    @cached_property
    def _margins(self) -> Array:
        return np.asarray(self.given.price - self.given.ship_cost * (self.link >= 0) - self.of_pool(self.given.cost))

    @cached_property
    def model(self) -> Model:
        """The folded rows have no demand in it, and order nothing."""
        given, link = self.given, self.link
        if not (inert := link >= 0).any():
            return given
        stock = arrivals(given).copy()
        stock[0] += given.on_hand
        stock = np.cumsum(gathered(stock, link), axis=0)
        stock = np.diff(np.where(given.backorder, stock, np.maximum(stock, 0)), axis=0, prepend=0)
        effects = np.moveaxis(gathered(np.moveaxis(given.stock_effect, 2, 0), link), 0, 2) * ~inert[:, None, :]
        return replace(
            with_stock(given, stock[0], np.maximum(stock[1:], 0)),
            base_demand=self._summed_demand(),
            stock_effect=effects,
            lead_time=self.of_pool(given.delay),
            lead_days=np.empty(0),
            ships_from=np.where(inert, -1, given.ships_from),
            supplied_by=np.where(inert, -1, given.supplied_by),
            supplier_of=np.where(inert, -1, given.supplier_of),
            **self._blended() | merged_calendar(given, link, given.base_demand.mean),
        )

    def _summed_demand(self) -> Demand:
        demand, width = self.given.base_demand, self.link.shape[1]
        if demand.joint:
            return Demand.jointly(np.moveaxis(gathered(np.moveaxis(demand.scenarios, 2, 0), self.link), 0, 2))
        item, source = np.nonzero(is_source(self.link))
        members = np.where(self.lever[item] == source[:, None], item[:, None] * width + np.arange(width), -1)
        members = np.sort(members, axis=1)[:, -np.sum(members >= 0, axis=1).max() :]
        # A sum of counts or of normal demands gets a family, which follows a season and sums over a lead time.
        each = demand.take(members)
        idle = (members < 0) | (each.mean == 0) & is_constant(each)
        counted, normal = (np.all(kind | idle, axis=1) for kind in (is_count(each), is_normal(each)))
        known, other = np.flatnonzero(counted | normal), np.flatnonzero(~(counted | normal))
        mean, variance = (np.sum(values * ~idle, axis=1)[known] for values in (each.mean, variances(each)))
        inert = np.flatnonzero(self.link >= 0)
        groups: list[Group] = [(inert, Constant(np.zeros(inert.size)))]
        groups += matched(mean, variance, counted[known], normal[known]).groups_at((item * width + source)[known])
        if other.size:
            groups += [((item * width + source)[other], Shifted(summed(demand, members[other]), 0.0 * other))]
        return demand.with_groups(groups)

    def _blended(self) -> dict[str, Any]:
        """The price and the penalty of each source."""
        given, link = self.given, self.link
        means = np.maximum(self.own_demand.mean, 0) + 1e-100
        shares = means / self.of_pool(gathered(means, link))
        gains = np.nan_to_num(self._serving.gains[:, :, 0])
        # By a normal approximation at the critical fractile: the chance that a shortage reaches up to each claim.
        exposure = given.order_every + given.delay * np.where(given.backorder, 1, 0.5)
        variance = self.of_pool(gathered(self.variance, link) * exposure) + 1e-100
        risk = self.of_pool(np.clip(given.overage / np.maximum(gathered(gains * shares, link), 1e-100), 1e-6, 0.5))
        safety = -special.ndtri(np.maximum(risk, 1e-6)) * np.sqrt(variance) + self.later(means)
        reached = special.ndtr(-safety / np.sqrt(np.maximum(variance - self.later(self.variance), 1e-100)))
        reached = np.minimum(reached / np.maximum(risk, 1e-6), 1 - self.later(shares))
        underage = gathered(gains * (reached - self.earlier(reached)), link) - given.overage
        lost = np.where(given.backorder, 1 - given.discount, 1)
        margin = np.minimum(
            gathered(self._margins * shares, link), np.where(lost > 0, underage, np.inf) / (lost + 1e-100)
        )
        margin = np.maximum(margin, -given.cost)
        return {
            "price": np.where(is_source(link), given.cost + margin, given.price),
            "penalty": np.where(is_source(link), np.maximum(underage - lost * margin, 0), given.penalty),
        }

    def correction(self, periods: Array) -> Straight:
        """What the rows' own margins earn beyond the blended one, over about so many periods."""
        excess = (self._margins - self.of_pool(self.model.margin)) * (self.lever >= 0) * self.of_pool(periods)
        return Straight(times(self.given.stock_effect.swapaxes(1, 2), excess), excess * self.own_demand.mean)


@dataclass(frozen=True, eq=False)
class Unfolded:
    """The figures of each folded row and its source, from those of the pool.

    The demand of the claims up to each one is taken to have the pool's shape, with its own mean and variance.
    """

    folding: Folding
    pool: Served
    cycles: Array  # for each row of a pool, the periods that its figures concern
    delay: Array  # and those before them

    @property
    def lever(self) -> Array:
        return self.folding.lever

    @cached_property
    def _means(self) -> tuple[Array, Array]:
        """Base demand over the cycle, and in its last period."""
        given = self.folding.given
        total = sum(multipliers(given, self.delay + t + 1) * (t < self.cycles) for t in range(self.cycles.max()))
        return total * given.base_demand.mean, multipliers(given, self.delay + self.cycles) * given.base_demand.mean

    @cached_property
    def _of_rows(self) -> tuple[Array, Demand, Demand, Array]:
        """The rows of the pools; their pool's two demands; and the share of its spread that their claims have."""
        folding = self.folding
        item, channel = np.nonzero(self.lever >= 0)
        sources = item * self.lever.shape[1] + self.lever[item, channel]
        demand, unmet = self.pool.demand.take(sources), self.pool.unmet.take(sources)
        later = folding.later(folding.variance)[item, channel]
        first = np.flatnonzero(later)
        spread = np.ones(item.size)
        spread[first] = np.sqrt(np.clip(1 - later[first] / (variances(demand.take(first)) + 1e-100), 1e-12, 1))
        return np.ravel_multi_index((item, channel), self.lever.shape), demand, unmet, spread

    def adjusted(self, levels: Array, plain: Figures, sampled: Demand | None) -> Figures:
        folding, link = self.folding, self.folding.link
        pooled = Figures(*map(folding.of_pool, plain))
        shown = np.maximum(plain.level - (self.cycles - 1) / 2 / self.cycles * plain.wanted, 0)
        drawn = times(folding.given.stock_effect, shown * (link < 0))
        wanted = (self._means[0] + self.cycles * drawn) * (link >= 0)
        wanted = np.where(link >= 0, wanted, plain.wanted - to_source(wanted, link))
        later = folding.later(self._means[1] + drawn)
        total, risk = self._up_to(pooled.cover + later)
        is_last = folding.later(np.ones(link.shape)) == 0
        share = np.clip(1 - folding.later(wanted) / np.where(pooled.wanted > 0, pooled.wanted, np.inf), 0, 1)
        total = np.where(self.cycles > 1, own_part(total, risk, share * pooled.wanted / self.cycles, share), total)
        total = np.where(is_last, pooled.short, np.clip(total, 0, share * pooled.short))
        risk = np.where(is_last, 1 - pooled.service, np.minimum(risk, 1 - pooled.service))
        short = np.maximum(total - folding.earlier(total), 0)
        service = 1 - risk + folding.own_demand.cdf(0.0) * np.minimum(folding.earlier(risk), risk)
        shipped = (wanted - short) * (link >= 0)
        return plain._replace(
            service=np.where(self.lever >= 0, service, plain.service),
            short=np.where(self.lever >= 0, short, plain.short),
            wanted=wanted,
            shipped=plain.shipped + shipped,
            sent=plain.sent + to_source(shipped, link),
        )

    def in_totals(self, totals: Totals, around: Array, demand: Demand) -> Totals:
        """A row has its share of its pool's demand, and at most all of its shortage."""
        link = self.folding.link
        homes = np.ravel(np.arange(link.size).reshape(link.shape) + (link - np.arange(link.shape[1])) * (link >= 0))
        means = np.maximum(self._means[0], 0) + 1e-100
        shares = np.ravel(means / self.folding.of_pool(gathered(means, link)))
        wanted, short = totals.wanted @ pick(homes, link.size, shares), totals.short @ pick(homes, link.size)
        return totals._replace(wanted=wanted, short=short.sign())

    def _up_to(self, cover: Array) -> tuple[Array, Array]:
        """The shortage of the claims up to each row's, and its chance, if the later ones leave this cover."""
        rows, demand, unmet, spread = self._of_rows
        at = cover.reshape(*cover.shape[:-2], -1)[..., rows]

        def shortage(of: Demand, z: Array) -> Array:
            return np.asarray(spread * of.shortage(of.mean + (z - of.mean) / spread))

        risk = 1 - demand.cdf(demand.mean + (at - demand.mean) / spread)
        risk = np.where(demand.discrete, shortage(demand, at) - shortage(demand, at + 1), risk)
        found = np.zeros((2, *at.shape[:-1], self.lever.size))
        found[..., rows] = shortage(unmet, at), risk
        total, risk = found.reshape(2, *cover.shape)
        return total * self.folding.of_pool(np.broadcast_to(self.pool.weight, self.lever.shape)), risk
