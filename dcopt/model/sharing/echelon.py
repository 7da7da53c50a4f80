"""A warehouse's purchase, by the decomposition of Clark and Scarf (1960).

The purchase is a newsvendor on the item's echelon stock Y: all that is on hand or on its way. When it arrives, what
demand D has left of Y is allotted to the stores at one price λ, where store j wants the position y_j(λ). So a unit more
of Y is worth λ, and with K the highest price, the cost of too little is K E(D + X − Y)+, where X passes Σ y_j(λ) with
the chance λ / K. That is a row of the usual form.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dcopt.common.lazy import special
from dcopt.common.values import Array, times
from dcopt.demand.demand import Demand
from dcopt.demand.derived import Tabulated
from dcopt.demand.lattice import Lattice, Outline
from dcopt.demand.sums import is_count, is_normal, matched, variances
from dcopt.errors import NotApplicableError
from dcopt.model.arrival.projection import Projection
from dcopt.model.catalogue import arrivals, at_source, first_row, is_source, multipliers, to_source
from dcopt.model.model import Model, with_stock
from dcopt.model.profit import linear_term
from dcopt.model.sharing.folding import merged_calendar

# Of a store's cost of a leftover, the most that it counts as saved at the warehouse. Stock that stays there can still
# go to any store, so not all of it should leave even where holding costs the same in both.
MOST_SAVED = 0.85
_SHORT = 3.0  # a typical price of stock in a shortage, in leftovers at the warehouse; its mean over all periods is 1
_PRICES = (2**21, 16, 128)  # values of λ for all rows together, and from so few to so many for each
_STEPS = (2**20, 128, 4096)  # the same for the steps of a lattice
_TAIL = 1e-7  # the chance that is cut off at each end

Floors = Callable[[Demand, Array], Array]  # from a demand and its mean to the least covers that keep all promises


@dataclass(frozen=True, eq=False)
class Echelons:
    """`given` is at landed cost. A warehouse's own customers count as one more store, with no lead time."""

    given: Model
    floors: Floors

    def __post_init__(self) -> None:
        given = self.given
        if (shown := given.stock_effect.any(axis=1) & self.warehouses).any():
            raise NotApplicableError(
                f"{first_row(given, shown)[1]} supplies others, and its stock also moves demand. What stays in a "
                "warehouse is not on show. Set that stock effect to 0."
            )
        if (backed := at_source(self.warehouses, given.ships_from) > 0).any():
            raise NotApplicableError(
                f"{first_row(given, backed)[1]} has stock of its own, and also ships from a warehouse that supplies "
                "others. Give it capacity = 0, or supplied_by in place of ships_from."
            )

    @cached_property
    def warehouses(self) -> Array:
        return is_source(self.given.supplied_by)

    @cached_property
    def link(self) -> Array:
        """The warehouse's channel, for it and its stores; else −1."""
        return np.where(self.warehouses, np.arange(self.given.shape[1]), self.given.supplied_by)

    def _total(self, values: Array) -> Array:
        return to_source(values, self.link)

    @cached_property
    def _wait(self) -> Array:
        """The periods until today's purchase can be handed on. One that comes at once is too late for today."""
        return at_source(np.maximum(self.given.delay, 1), self.link).astype(int)

    @cached_property
    def _span(self) -> Array:
        """The periods that a store's position must cover at the end of the purchase's cycle: until its next arrival."""
        given = self.given
        end = self._wait + at_source(given.order_every, self.link).astype(int) - 1
        waiting = given.order_every - (end - given.next_order) % given.order_every
        return np.where(self.warehouses, 1, given.delay + waiting) * (self.link >= 0)

    @cached_property
    def _variance(self) -> Array:
        return variances(self.given.base_demand)

    def _over(self, start: Array | int, count: Array) -> tuple[Array, Array]:
        """The mean and the variance of each row's base demand over some periods."""
        given, mean = self.given, self.given.base_demand.mean
        steady = len(given.season) == 1 and not given.row_season.size and "sells_until" not in given.row_terms
        factors, squares = np.zeros((2, *given.shape))
        for period in range(1 if steady else count.max()):
            factor, times_counted = multipliers(given, start + period + 1), count if steady else period < count
            factors += times_counted * factor
            squares += times_counted * factor**2
        arrivals_part = mean * is_count(given.base_demand)  # which grows with the rate, and not with its square
        return factors * mean, factors * arrivals_part + squares * (self._variance - arrivals_part)

    def _like_rows(self, mean: Array, variance: Array) -> Demand:
        base = self.given.base_demand
        return matched(mean, variance, is_count(base) | base.discrete & (base.mean < 100), is_normal(base))

    @cached_property
    def _demand(self) -> Demand:
        """Over each store's span."""
        given, longer = self.given, np.flatnonzero(self._span > 1)
        summed = self._like_rows(*self._over(self._wait, self._span)).take(longer)
        once = given.base_demand.scaled(multipliers(given, self._wait + 1))
        return once.with_groups(summed.groups_at(longer)) if longer.size else once

    @cached_property
    def _kept(self) -> Array:
        """b: the share of a unit that is not sold because it is on show."""
        return np.asarray(np.maximum(1 - np.einsum("ijj->ij", self.given.stock_effect), 1e-9))

    @cached_property
    def _costs(self) -> tuple[Array, Array]:
        """For each store, what a leftover costs beyond one at the warehouse, and k b."""
        given = self.given
        over = -linear_term(given)
        saved = np.minimum(at_source(given.overage, self.link), MOST_SAVED * np.maximum(over, 0))
        return (over - saved) * ~self.warehouses, np.maximum(given.mismatch * self._kept, 1e-100)

    @cached_property
    def _least_covers(self) -> Array:
        return self.floors(self._demand, self._demand.mean / np.maximum(self._span, 1))

    def _levels(self, price: Array | float) -> Array:
        """Each store's level on arrival if a unit costs this much more. It may be negative, as a position is not."""
        over, mismatch = self._costs
        chance = 1 - (over + price) / mismatch
        cover = np.where(chance > 0, self._demand.quantile(np.clip(chance, _TAIL, 1 - _TAIL)), 0)
        before = self._demand.mean * (1 - 1 / np.maximum(self._span, 1))
        level = np.maximum(np.maximum(cover, self._least_covers), 0) - before
        room = np.where(self.warehouses, np.inf, self.given.capacity)
        return np.asarray(np.minimum(level + np.maximum(level, 0) * (1 / self._kept - 1), room))

    def _positions(self, levels: Array) -> Array:
        drawn = (1 - self._kept) * np.maximum(levels, 0)
        before = (self._span - 1) * (self._demand.mean / np.maximum(self._span, 1) + drawn)
        return np.asarray((levels + before) * (self.link >= 0))

    @cached_property
    def _usual(self) -> tuple[Array, Array, Array]:
        """With ample stock: each store's position, the share of its base demand that it sells, and what it draws."""
        given, demand, levels = self.given, self._demand, self._levels(0.0)
        positions = self._positions(levels)
        missed = demand.shortage(positions) / np.where(demand.mean > 0, demand.mean, np.inf)
        selling = np.where(given.backorder, 1, np.clip(1 - missed, 0, 1)) * (self.link >= 0)
        return positions, selling, times(given.stock_effect, np.maximum(levels, 0)) * selling

    def stranded(self, spare: Array) -> Array:
        """The chance that a store's last unit is still with it when the warehouse, with this `spare` stock, runs short.

        The store would then be cut to its level at a higher price, but a unit cannot come back. Only its sales free it.
        """
        given = self.given
        cut = self._levels(0.0) - self._levels(_SHORT * at_source(given.overage, self.link))
        freed = np.maximum(1 - given.base_demand.cdf(np.maximum(cut * (1 - 1e-6), 0)), 1e-9)
        periods = at_source(spare / np.maximum(self.model.base_demand.mean, 1e-100), self.link)
        return np.asarray((1 - freed) ** (1 + periods))

    def _summed(self, mean: Array, variance: Array, periods: Array | int) -> Demand:
        """For each warehouse, from its stores' moments."""
        base, (_, selling, drawn) = self.given.base_demand, self._usual
        counted, normal = (self._total(~kind * variance) == 0 for kind in (is_count(base), is_normal(base)))
        moments = np.maximum(self._total(selling * mean + periods * drawn), 0), self._total(selling * variance)
        return matched(moments[0], moments[1] * self._together, counted, normal).take(np.flatnonzero(self.warehouses))

    @cached_property
    def _together(self) -> Array | float:
        """The variance of the stores' summed demand, over that if they were independent."""
        if not (base := self.given.base_demand).joint:
            return 1.0
        apart = self._total(base.scenarios.var(axis=2))
        return np.asarray(self._total(np.moveaxis(base.scenarios, 2, 0)).var(axis=0) / np.where(apart > 0, apart, 1))

    @cached_property
    def _highest_price(self) -> Array:
        """K, for each warehouse. A promise is worth at least a hundred leftovers."""
        over, mismatch = self._costs
        prices = np.maximum(mismatch - over, 100 * at_source(self.given.overage, self.link) * (self._least_covers > 0))
        item, channel = np.nonzero((self.link >= 0) & (self._demand.shortage(0.0) > 0))
        highest = np.zeros(self.given.shape)
        np.maximum.at(highest, (item, self.link[item, channel]), prices[item, channel])
        return highest

    @cached_property
    def _shares(self) -> Array:
        """Of each store in its warehouse's demand."""
        means = np.maximum(self.given.base_demand.mean, 0) + 1e-100
        return np.asarray(means / at_source(self._total(means), self.link, 1))

    @cached_property
    def _transit(self) -> Array:
        """For each warehouse, the mean time from there to a shelf."""
        return self._total(self._shares * self.given.delay * ~self.warehouses)

    @cached_property
    def model(self) -> Model:
        """Each warehouse as one location with its stores, whose lead time ends on their shelves."""
        given, warehouses = self.given, self.warehouses
        transit = np.round(self._transit).astype(int)
        backorder = np.where(warehouses, self._total(self._shares * given.backorder) > 0.5, given.backorder)
        demand = self._summed(given.base_demand.mean, self._variance, 1).groups_at(np.flatnonzero(warehouses))
        stock = self._stock(transit, backorder)
        return replace(
            with_stock(replace(given, backorder=backorder, on_hand=0 * given.on_hand), stock[0], stock[1:]),
            price=np.where(warehouses, given.cost, given.price),
            penalty=np.where(warehouses, np.maximum(self._highest_price - given.overage, 0), given.penalty),
            base_demand=given.base_demand.with_groups(demand),
            stock_effect=given.stock_effect * ~warehouses[:, :, None] if self.moved else given.stock_effect,
            lead_time=np.where(warehouses, self._wait + transit, given.delay),
            lead_days=np.empty(0),
            **merged_calendar(given, given.supplied_by, given.base_demand.mean),
        )

    @cached_property
    def moved(self) -> bool:
        """Whether the stores' stock moves a warehouse's own demand."""
        return bool(self.given.stock_effect[self.warehouses].any())

    @cached_property
    def _pipeline(self) -> Array:
        """Stock on hand, and then what is due in 1, 2, ... periods."""
        stock = arrivals(self.given).copy()
        stock[0] += self.given.on_hand
        return stock

    def _stock(self, transit: Array, backorder: Array) -> Array:
        """The pipeline, where a warehouse's has all of the item, by when it can be on a shelf."""
        given, stores, pipeline = self.given, self.given.supplied_by, self._pipeline
        stock = np.zeros((len(pipeline) + transit.max() + 1, *given.shape))
        stock[: len(pipeline)] = pipeline * ~self.warehouses + to_source(pipeline, stores)
        lags = np.minimum(given.delay * ~self.warehouses, at_source(transit, self.link))
        for lag in range(transit.max() + 1):  # the nearer stores get their share sooner
            stock[lag : lag + len(pipeline)] += pipeline * self._total(self._shares * (lags == lag))
        # What one store has beyond its own needs until then is of no use to the others.
        surplus = (pipeline.sum(axis=0) - self._usual[0]) * (stores >= 0)
        if (rows := np.flatnonzero(surplus > 0)).size:
            periods = self._wait + at_source(given.order_every, self.link).astype(int) - 1
            mean, variance = self._over(0, periods)
            demand = self._like_rows(mean + periods * np.maximum(self._usual[2], 0), variance).take(rows)
            idle = np.zeros(given.shape)
            idle.flat[rows] = surplus.flat[rows] - demand.mean + demand.shortage(surplus.flat[rows])
            stock[0] -= to_source(idle, stores)
        running = np.cumsum(stock, axis=0)
        stock = np.diff(np.where(backorder, running, np.maximum(running, 0)), axis=0, prepend=0)
        stock[1:] = np.maximum(stock[1:], 0)
        return np.asarray(stock)

    def projected(self, projection: Projection) -> tuple[Projection, Array]:
        """`model`'s projection with D + X for demand; and how much of its stock will have left each warehouse.

        Lost sales drain less stock and narrow its spread, by as much as they would at a single location.
        """
        model, rows = self.model, np.flatnonzero(self.warehouses)
        before = sum(multipliers(model, t + 1) * (t < model.delay) for t in range(model.delay.max()))
        before = (before * model.base_demand.mean).flat[rows]
        lattice, whole = self._needs()
        spread = np.ones(rows.size)
        if (lost := np.flatnonzero(~model.backorder.flat[rows])).size:
            full = self._total(self._usual[1] * self._over(0, at_source(model.delay, self.link).astype(int) + 1)[1])
            full = (full * self._together).flat[rows[lost]]
            spread[lost] = np.sqrt(np.clip(variances(projection.demand.take(rows[lost])) / (full + 1e-100), 0.05, 1))
        mean = projection.own.mean.flat[rows]
        # The time in transit was rounded. Sales are lost for the true time, which matters when the shelves are empty.
        due = sum(each * (t <= model.delay) for t, each in enumerate(arrivals(model))) + model.on_hand
        missed = np.maximum(before - (due - projection.stock).flat[rows], 0) / model.delay.flat[rows]
        start = lattice.origin - before - missed * (self._transit - np.round(self._transit)).flat[rows]
        lattice = replace(lattice, origin=mean + (start - mean) * spread, step=lattice.step * spread)
        groups = []
        for discrete in (False, True):
            if (at := np.flatnonzero((whole & model.backorder.flat[rows]) == discrete)).size:
                part = Lattice(*(each[at] for each in (lattice.origin, lattice.step, lattice.masses, lattice.blur)))
                groups.append((rows[at], Tabulated.of(part, part.moments[0], spread[at] < 0, discrete=discrete)))
        # The stores will hold their usual positions, less a period's demand and less what is sold on the way.
        gone = np.zeros(model.shape)
        first = self._total(self._usual[1] * self._over(0, self._wait)[0] + self._wait * self._usual[2]).flat[rows]
        held = self._total((self._usual[0] - self._demand.mean / np.maximum(self._span, 1)) * ~self.warehouses)
        stock = projection.stock.flat[rows]
        gone.flat[rows] = stock - np.maximum(stock + before - first - held.flat[rows], 0)
        return replace(projection, demand=projection.demand.with_groups(groups)), gone

    def _needs(self) -> tuple[Lattice, Array]:
        """D + X for each warehouse, and whether that is whole."""
        rows = np.flatnonzero(self.warehouses)
        count = int(np.clip(_PRICES[0] // self.link.size, *_PRICES[1:]))
        edges = np.linspace(-4, 2.5, count + 1)  # normal scores of λ / K; purchases are decided at small ones
        chances = np.diff(special.ndtr(edges[1:-1]), prepend=0, append=1)
        prices = special.ndtr((edges[1:] + edges[:-1]) / 2)[:, None, None] * at_source(self._highest_price, self.link)
        wanted = self._total(self._positions(self._levels(prices))).reshape(count, -1)[:, rows].T
        outline = Outline.of(self._summed(*self._over(0, self._wait), self._wait), np.full(rows.size, _TAIL))
        reach = outline.high - outline.low + np.ptp(wanted, axis=1)
        steps = np.clip(_STEPS[0] // rows.size, *_STEPS[1:])
        whole = outline.whole & np.all(np.abs(wanted - np.round(wanted)) < 1e-9, axis=1) & (reach <= steps)
        step = np.where(whole | (reach == 0), 1, reach / steps)
        needs = Lattice.of_points(np.where(whole[:, None], np.round(wanted), wanted), chances + 0 * wanted, step)
        needs = needs.plus(outline.on(np.arange(rows.size), step), outline.tail)
        return needs.sharpened(-(step**2) / 12 * ~whole), whole
