"""Shipping from another channel within one period, as a term of the objective.

Let the claims on a source gain p_1 ≥ p_2 ≥ ..., and T_m be the pooled shortage of the first m. Then the source's stock
loses Σ (p_m − p_(m+1)) T_m against meeting them all, and a row whose shipped unit gains g keeps (k − g)+ on its own L.
Each row's variable `shortage` is the weighted mean of its own such terms, so the program keeps its form.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from dcopt.common.lazy import sparse
from dcopt.common.values import Array, times
from dcopt.demand.demand import Demand
from dcopt.model.catalogue import Catalogue, cover_matrix, order_cycles, served, to_source
from dcopt.model.profit import Figures, Totals
from dcopt.model.rows import pick
from dcopt.model.sharing.pools import Members, Pooled, Pools, on_levels, pools_of
from dcopt.model.sharing.serving import Serving, chooses_lives, own_part, served_last
from dcopt.model.terms import LinearForm, Term

SHIPPING = "shipping"  # the name of the term
_LEAST_SHARE = 1e-3  # dividing by less would magnify a solver's tolerance too much


@dataclass(frozen=True, eq=False)
class Claims:
    """One entry for each claim, by item, by source, and in the order of serving."""

    members: Members  # the claims up to this one
    channel: Array
    second: Array  # whether it is a row's second claim
    drop: Array  # p_m − p_(m+1)
    first: Array  # whether it is the first to be served from its source

    @classmethod
    def of(cls, serving: Serving) -> Claims:
        turns, pool = np.where(np.isnan(serving.gains), np.inf, serving.turns), serving.pool
        item, channel, kind = np.nonzero(np.isfinite(turns))
        order = np.lexsort((turns[item, channel, kind], pool[item, channel], item))
        item, channel, kind = item[order], channel[order], kind[order]
        source, gain = pool[item, channel], serving.gains[item, channel, kind]
        before = (pool[item] == source[:, None])[:, :, None] & (turns[item] <= turns[item, channel, kind, None, None])
        whole = before[:, :, 1] | before[:, :, 0] & ((serving.link < 0) | serving.stockless)[item]
        first = np.diff(item * pool.shape[1] + source, prepend=-1) != 0
        drop = gain - np.where(np.roll(first, -1), 0, np.roll(gain, -1))
        return cls(Members(item, source, whole, before[:, :, 0] & ~whole), channel, kind == 1, drop, first)

    @property
    def plain(self) -> Array:
        """The claims whose T is a source's own L."""
        return np.asarray(self.first & (self.channel == self.members.source))


@dataclass(frozen=True, eq=False)
class Shipping(Term):
    serving: Serving
    mismatch: Array  # k, of the model that this is for
    _known: dict[int, tuple[Demand, Pooled]] = field(default_factory=dict)

    @classmethod
    def of(cls, model: Catalogue, given: Catalogue, *, counted: bool = True) -> Shipping:
        """`model` stands for `given`.

        What the objective has `counted` leaves out the pools whose lives were chosen for separate stocks.
        """
        return cls(Serving.of(model, last=served_last(given), never=chooses_lives(given) & counted), model.mismatch)

    @cached_property
    def claims(self) -> Claims:
        return Claims.of(self.serving)

    @cached_property
    def bonus(self) -> Array:
        """What each unit of a row's demand gains beyond k, since it is shipped rather than met by the row itself."""
        excess = np.nan_to_num(self.serving.gains[:, :, 0] - self.mismatch)
        return np.asarray(np.where(self.serving.stockless, excess, np.maximum(excess, 0)))

    @cached_property
    def own_weights(self) -> Array:
        """On each row's own L."""
        serving, claims = self.serving, self.claims
        weights = np.maximum(self.mismatch - np.nan_to_num(serving.gains[:, :, 0]), 0) * ~serving.stockless
        weights[claims.members.item[claims.plain], claims.channel[claims.plain]] = claims.drop[claims.plain]
        return np.asarray(weights)

    @cached_property
    def weights(self) -> Array:
        """On each row's variable `shortage`."""
        claims, weights = self.claims, self.own_weights.copy()
        np.add.at(weights, (claims.members.item, claims.channel), claims.drop * ~claims.plain)
        return np.asarray(weights)

    @cached_property
    def _shares(self) -> Array:
        """Of each claim's T in its row's variable. A row with no weight has its first claim's alone."""
        claims = self.claims
        weight = self.weights[claims.members.item, claims.channel]
        return np.asarray(np.divide(claims.drop, weight, out=1.0 * ~claims.second, where=weight > 0))

    def in_totals(self, totals: Totals, around: Array, demand: Demand, matrix: Array, items: Array) -> Totals:
        """For these items. A row's unmet demand is T_m − T_(m−1), so a total is a difference of convex functions.

        The rows' variables stand for what is added. What must be taken off them is taken by its tangent, which is safe.
        """
        claims, size = self.claims, self.mismatch.size
        item, count = claims.members.item, claims.drop.size
        homes = item * self.mismatch.shape[1] + claims.channel
        to_row = pick(homes, size, 1.0 * items[item])
        own = totals.short @ (to_row.T @ sparse.diags_array(1.0 * ~claims.second))
        signs = own - own @ pick(np.maximum(np.arange(count) - 1, 0), count, 1.0 * ~claims.first)
        # A T that is hardly in any variable gives way to the next, which is no less.
        usable = np.flatnonzero((self._shares > _LEAST_SHARE) | np.roll(claims.first, -1))
        signs = signs.minimum(0) + signs.maximum(0) @ pick(usable[np.searchsorted(usable, np.arange(count))], count)
        short = signs.maximum(0) @ sparse.diags_array(1 / np.maximum(self._shares, 1e-300)) @ to_row
        surplus = short @ to_row.T @ sparse.diags_array(self._shares) - signs

        values, slopes = np.zeros(count), np.zeros((count, matrix.shape[1]))
        for part in pools_of(claims.members, demand, matrix):
            values[part.number], slopes[part.number] = part.at(around[part.item], slopes=True)
        shortage, risk = demand.tangent(times(matrix, around))
        kept = self.own_weights / np.where(self.weights > 0, self.weights, 1) * (self.serving.link >= 0)
        falls = np.reshape((kept * risk)[:, :, None] * matrix, (size, -1))
        of_rows = on_levels(np.arange(size) // falls.shape[1], falls, size)
        level = surplus @ on_levels(item, slopes, size) - short @ of_rows
        constant = level @ around.ravel() - surplus @ values - short @ np.ravel(kept * shortage)
        others = sparse.diags_array(1.0 * (to_row.sum(axis=0) == 0))
        return Totals(totals.wanted, short + totals.short @ others, totals.level - level, totals.constant + constant)

    def pooled(self, model: Catalogue, demand: Demand, *, by_scenario: bool = False) -> Pooled:
        """What the variables `shortage` stand for."""
        if by_scenario or id(demand) not in self._known:
            claims, share = self.claims, self._shares * ~self.claims.plain
            used = np.flatnonzero(share)
            parts = pools_of(claims.members.take(used), demand, cover_matrix(model), by_scenario=by_scenario)
            own = np.ones(model.shape)
            np.subtract.at(own, (claims.members.item, claims.channel), share)
            pooled = Pooled(
                np.where(own > 1e-12, own, 0), tuple(parts), claims.channel[used], share[used], self._guess(demand)
            )
            if by_scenario:
                return pooled
            self._known[id(demand)] = demand, pooled
        return self._known[id(demand)][1]

    def _guess(self, demand: Demand) -> Array:
        """Mean demand where it is met, and a little more."""
        shipped = to_source(demand.mean * self.serving.stockless, self.serving.link)
        return np.asarray(demand.mean + shipped + 2 * demand.shortage(demand.mean))

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "_known": {}}  # another process has other ids

    def lower(self, model: Catalogue, demand: Demand) -> LinearForm:
        gains = {"level": self.bonus, "cover": -self.bonus, "shortage": model.mismatch - self.weights}
        return LinearForm({name: gain.ravel() for name, gain in gains.items()}, np.ravel(self.bonus * demand.mean))

    def values(self, model: Catalogue, levels: Array, demand: Demand) -> Array:
        cover = times(cover_matrix(model), levels)
        plain = demand.shortage(cover)
        lost = self.weights * self.pooled(model, demand).shortage(plain, levels)
        return np.asarray(self.bonus * (levels - cover + demand.mean) + model.mismatch * plain - lost)


@dataclass(frozen=True, eq=False)
class Shipped:
    """The figures of rows that ship. A claim goes unmet by what it adds to the pooled shortage."""

    shipping: Shipping
    counted: Shipping  # by the objective
    demand: Demand  # until the next order can arrive
    matrix: Array  # I − G
    per_period: Array  # mean demand, for a row with a cycle of several; else 0

    @classmethod
    def of(cls, model: Catalogue, given: Catalogue) -> Shipped:
        shipping, cycles = Shipping.of(model, given, counted=False), order_cycles(given)
        per_period = served(model).mean / cycles * (cycles > 1)
        return cls(shipping, Shipping.of(model, given), served(model).demand, cover_matrix(model), per_period)

    @cached_property
    def last_period(self) -> Array:
        """The same, for the rows that ship."""
        return np.asarray(self.per_period * (self.shipping.serving.link >= 0))

    @cached_property
    def _pools(self) -> list[Pools]:
        return pools_of(self.shipping.claims.members, self.demand, self.matrix)

    @cached_property
    def lever(self) -> Array:
        """For each row whose figures depend on more than its own cover, the channel of its source; else −1."""
        claims, lever = self.shipping.claims, self.shipping.serving.pool.copy()
        lever[claims.members.item[claims.plain], claims.channel[claims.plain]] = -1
        drained = to_source(self.last_period, self.shipping.serving.link) > 0
        return np.where(drained, self.shipping.serving.pool, lever)

    def adjusted(self, levels: Array, plain: Figures, sampled: Demand | None) -> Figures:
        if sampled is not None and sampled.joint and not self.last_period.any():
            return replace(self, demand=sampled).adjusted(levels, plain, None)
        found = self._in_scenarios(levels, plain) if self.demand.joint else self._by_claims(levels, plain)
        service, short, shipped = (
            np.where(self.lever >= 0, *pair)
            for pair in zip(found, (plain.service, plain.short, plain.shipped), strict=True)
        )
        sent = to_source(shipped * (self.shipping.serving.link >= 0), self.shipping.serving.link)
        return plain._replace(service=service, short=short, shipped=shipped, sent=plain.sent + sent)

    def in_totals(self, totals: Totals, around: Array, demand: Demand) -> Totals:
        """Over a cycle, each row counts with its own shortage, which is no less."""
        if np.all(self.counted.serving.link < 0):
            return totals
        return self.counted.in_totals(totals, around, demand, self.matrix, self.last_period.sum(axis=1) == 0)

    def _noise(self, levels: Array) -> Array:
        """A solver may return 7.9999999 for 8, which must not lose the whole step of a discrete demand."""
        return np.asarray(1e-7 * np.sum(np.abs(levels) + np.abs(self.demand.mean), axis=-1))

    @cached_property
    def _means_up_to(self) -> tuple[Array, Array]:
        """For each claim, a period's demand of the rows up to it, and its share of the pool's."""
        item, source, demands, overflows = self.shipping.claims.members
        means = np.maximum(self.per_period[item], 0)
        mean = np.sum(means * (demands | overflows), axis=1)
        return mean, mean / (np.sum(means * (self.shipping.serving.pool[item] == source[:, None]), axis=1) + 1e-100)

    def _pooled(self, levels: Array) -> Array:
        """For each claim, the pooled shortage up to it, and the chance of any."""
        found = np.zeros((2, *levels.shape[:-2], self.shipping.claims.drop.size))
        for part in self._pools:
            own, noise = levels[..., part.item, :], self._noise(levels)[..., part.item] * part.base.discrete
            found[..., part.number] = part.at(own)[0], part.risk(own, noise)
        return found

    def _by_claims(self, levels: Array, plain: Figures) -> tuple[Array, Array, Array]:
        serving, claims = self.shipping.serving, self.shipping.claims
        found = self._pooled(levels)
        if self.last_period.any():  # what is shipped before a cycle's last period comes before all its claims
            last = np.flatnonzero(np.roll(claims.first, -1))[np.cumsum(claims.first) - 1]
            earlier = self._pooled(levels + self.last_period)[..., last]
            earlier *= self.last_period.sum(axis=1)[claims.members.item] > 0
            earlier[0] = own_part(earlier[0], earlier[1], *self._means_up_to)
            found = np.maximum(found, np.minimum(earlier, found[..., last]))
        total, risk = found
        total_before, risk_before = (np.roll(each, 1, axis=-1) * ~claims.first for each in (total, risk))
        item, channel = claims.members.item, claims.channel
        # A claim of nothing is never short.
        empty = np.where(serving.link >= 0, plain.service, self.demand.cdf(plain.cover - levels))[..., item, channel]
        service, unmet = np.zeros((2, *levels.shape, 2))
        service[..., item, channel, 1 * claims.second] = 1 - risk + empty * np.minimum(risk_before, risk)
        unmet[..., item, channel, 1 * claims.second] = total - total_before
        wholly = serving.stockless | ~np.isnan(serving.gains[:, :, 1])
        claimed = np.where(wholly, plain.wanted, self.demand.shortage(plain.cover))
        return service[..., 0], np.maximum(unmet[..., 0], 0), (claimed - unmet.sum(axis=-1)) * (serving.link >= 0)

    def _in_scenarios(self, levels: Array, plain: Figures) -> tuple[Array, Array, Array]:
        base = np.moveaxis(self.demand.scenarios, -1, 0)
        demand = (levels - plain.cover)[..., None, :, :] + base
        own, shipped = self.shipping.serving.sales(np.broadcast_to(levels[..., None, :, :], demand.shape), demand)
        short = demand - own - shipped
        met = short <= self._noise(levels)[..., None, :, None]
        return met.mean(axis=-3), np.maximum(short.mean(axis=-3), 0), shipped.mean(axis=-3)
