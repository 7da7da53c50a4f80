"""The stock P in place when today's order arrives, and the demand ε − (I − G)(P − E P) that then stands for ε.

Each item gets the most exact method that suits it, judged on that item alone:

- With backorders and no stock effects, P is the inventory position less a sum of demands, whose family may be known.
- Else each channel's stock is carried through the lead time on a lattice. Other channels enter by their means and
  their covariance with it.
- Where they move it too much for that, or demand is joint scenarios, or one ships from another, the item's channels
  are sampled together.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, fields, replace

import numpy as np

from dcopt.common.values import Array, times
from dcopt.demand.counts import NegativeBinomial, Poisson
from dcopt.demand.demand import Demand, Group
from dcopt.demand.derived import Shifted, Tabulated
from dcopt.demand.families import Gamma, Normal
from dcopt.demand.lattice import Lattice, Outline
from dcopt.errors import NotApplicableError
from dcopt.model.arrival.paths import PATHS, demand_in, even_paths
from dcopt.model.catalogue import arrivals, cover_matrix, first_row, is_source, multipliers
from dcopt.model.model import Model, take_items
from dcopt.model.sharing.serving import Serving

_CELLS = 50_000  # of the rows that are worked on together, so that they stay in the processor's cache
_MOST_STEPS = 2048  # across the range of demand over the lead time
_STEPS_PER_SD = 6
_TAIL, _TAIL_WITH_EFFECTS = 1e-10, 1e-6  # the chance that is cut off; effects make the rest less exact anyway
_STRONG = 0.25  # the spread that other channels add over the lead time, as a share of a channel's own


@dataclass(frozen=True, eq=False)
class Projection:
    stock: Array  # E P
    demand: Demand  # ε − (I − G)(P − E P)
    own: Demand  # ε in the period of arrival


def project(model: Model) -> Projection:
    _refuse_uneven(model)
    delay, due = model.delay * model.present, arrivals(model)
    factors = np.zeros(model.shape)
    for wait in np.unique(delay).tolist():
        factors = np.where(delay == wait, multipliers(model, wait + 1), factors)
    own = model.base_demand.scaled(factors)
    stock, groups = model.on_hand + due[0], list[Group]()
    tables: dict[bool, list[tuple[Array, Tabulated]]] = defaultdict(list)
    for wait in filter(None, np.unique(delay).tolist()):
        lead = _Lead(model, due, np.flatnonzero(delay == wait), wait)
        for rows, mean, distribution in lead.solved():
            stock.flat[rows] = mean
            if isinstance(distribution, Tabulated):
                tables[distribution.discrete].append((rows, distribution))
            elif distribution is not None:
                groups.append((rows, distribution))
    for parts in tables.values():
        groups.append((np.concatenate([rows for rows, _ in parts]), Tabulated.joined([table for _, table in parts])))
    return Projection(stock, own.with_groups(groups), own)


def _refuse_uneven(model: Model) -> None:
    if np.all(model.delay == model.delay[:, :1]):
        return
    uneven = model.delay[:, :, None] != model.delay[:, None, :]
    shipping = (
        Serving.in_play(model).link[:, :, None] == np.arange(model.shape[1]) if np.any(model.ships_from >= 0) else False
    )
    for tied, tie, remedy in (
        (model.stock_effect != 0, "its demand depends on stock in", "set that stock effect to 0"),
        (shipping, "it ships from", "give it capacity = 0"),
    ):
        if (pairs := tied & uneven).any():
            item, channel, other = np.unravel_index(np.argmax(pairs), pairs.shape)
            raise NotApplicableError(
                f"{first_row(model, pairs.any(axis=2))[1]} has a lead time of {model.delay[item, channel]}, and {tie} "
                f"{model.channels[other]!r}, which has one of {model.delay[item, other]}. Today's two orders would "
                f"then arrive in different periods. Give both the same lead_time, or {remedy}."
            )


Solved = tuple[Array, Array, Shifted | Tabulated | None]  # positions, E P, and demand; None where P is certain


class _Lead:
    """The rows that share one delay. Arrays have an entry for each of them."""

    def __init__(self, model: Model, due: Array, positions: Array, delay: int) -> None:
        self._model, self._positions, self._delay = model, positions, delay
        self._item, self._channel = np.divmod(positions, len(model.channels))
        self._due = due[: delay + 1].reshape(delay + 1, -1)[:, positions]
        self._due[0] += model.on_hand.ravel()[positions]
        self._backorder = model.backorder.ravel()[positions]
        self._effects = model.stock_effect[self._item, self._channel]
        self._own = self._effects[np.arange(positions.size), self._channel]
        self._effects[np.arange(positions.size), self._channel] = 0  # leaving those of other channels
        self._ships = np.ravel((model.ships_from >= 0) | is_source(model.ships_from))[positions]
        self._plain = ~np.ravel(model.stock_effect.any(axis=1) | model.stock_effect.any(axis=2))[positions]
        self._tail = np.where(self._plain, _TAIL, _TAIL_WITH_EFFECTS)
        known: dict[bytes, Outline] = {}
        self._periods = []  # up to and including that of the arrival
        for period in range(1, delay + 2):
            if (key := multipliers(model, period).tobytes()) not in known:
                known[key] = Outline.of(demand_in(model, period).take(positions), self._tail)
            self._periods.append(known[key])

    def solved(self) -> Iterator[Solved]:
        left = np.ones(self._positions.size, bool)
        for rows, mean, demand in self._known_sums():
            left[rows] = False
            yield self._positions[rows], mean, demand
        step, discrete, widths, strong = self._lattices()
        for sampled in (False, True):
            for rows in self._batches(left & (strong == sampled), np.full(left.size, PATHS) if sampled else widths):
                mean, lattice, certain = (self._sampled if sampled else self._convolved)(
                    rows, step[rows], discrete[rows]
                )
                yield self._positions[rows[certain]], mean[certain], None
                for kind in np.unique(discrete[rows[~certain]]).tolist():
                    at = ~certain & (discrete[rows] == kind)
                    yield self._positions[rows[at]], mean[at], self._table(rows[at], lattice, at, kind)

    def _known_sums(self) -> Iterator[tuple[Array, Array, Shifted]]:
        """The rows whose demand, summed to the end of the period of arrival, stays in its family."""
        if not (free := np.flatnonzero(self._plain & self._backorder & ~self._ships)).size:
            return
        demands = [each.demand.take(free) for each in self._periods]
        means = np.array([each.mean for each in demands])
        for family in (Normal, Poisson, Gamma, NegativeBinomial):
            variances = np.array([each.variance_as(family) for each in demands])
            mean, variance = means.sum(axis=0), variances.sum(axis=0)
            stays = variance > 0
            if family in (Gamma, NegativeBinomial):  # these need the same scale in every period
                stays &= np.all(np.abs(variances * mean - means * variance) <= 1e-12 * mean * variance, axis=0)
            if (at := np.flatnonzero(stays)).size:
                total = family(*(mean[at], np.sqrt(variance[at]))[: len(fields(family))])
                before = means[:-1, at].sum(axis=0)
                demand = Shifted(Demand(at.shape, [(np.arange(at.size), total)]), -before)
                yield free[at], self._due[:, free[at]].sum(axis=0) - before, demand

    def _lattices(self) -> tuple[Array, Array, Array, Array]:
        """Each row's step, whether its demand stays discrete, about how many points it needs, and whether to sample."""
        periods, count = self._periods, self._delay + 1
        spread = np.sqrt(sum(each.spread**2 for each in periods) / count)
        reach = np.sqrt(sum((each.high - each.low) ** 2 for each in periods))
        whole = np.all([each.whole for each in periods], axis=0)
        across = np.sum(np.abs(self._effects) * self._by_item(np.arange(spread.size), spread)[self._item], axis=1)
        unstable = np.abs(1 - self._own) > 2 ** (1 / self._delay)  # the range of stock would more than double
        strong = (across * np.sqrt(self._delay) > _STRONG * spread) | unstable
        if self._model.base_demand.joint:  # the lattice takes the channels' demands as independent
            strong |= self._effects.any(axis=1)
        strong = np.isin(self._item, self._item[strong]) & ~self._plain

        # More points where nothing else limits accuracy: to match the textbook rule, or to place a few odd values.
        fineness = _STEPS_PER_SD * np.where(self._plain & (self._backorder | periods[-1].demand.discrete), 4, 1)
        step = np.maximum(np.hypot(spread, across) * count**0.25 / fineness, reach / _MOST_STEPS)
        discrete = whole & ~strong & np.where(self._plain, reach <= _MOST_STEPS, step <= 1)
        # Counts need no finer step than 1, unless effects or parts of a unit move the stock off whole numbers.
        on_whole = self._plain & np.all(np.abs(self._due - np.round(self._due)) < 1e-9, axis=0)
        parts = np.select([on_whole, self._plain | (spread < 1), spread < 2], [1, 4, 2], 1)
        step = np.where(discrete, 1 / np.where(parts * reach <= _MOST_STEPS, parts, 1), np.where(step > 0, step, 1))
        return step, discrete, reach / step + 2, strong | self._ships

    def _by_item(self, rows: Array, values: Array) -> Array:
        array = np.zeros(self._model.shape, values.dtype)
        array.ravel()[self._positions[rows]] = values
        return array

    def _batches(self, chosen: Array, widths: Array) -> Iterator[Array]:
        """The chosen rows, in batches of whole items of like width."""
        rows = np.flatnonzero(chosen)
        widest = self._by_item(rows, widths[rows]).max(axis=1)[self._item[rows]]
        order = np.argsort(widest, kind="stable")
        rows, load = rows[order], np.cumsum(widest[order]) // _CELLS
        starts = np.flatnonzero(np.diff(self._item[rows], prepend=-1))
        yield from filter(len, np.split(rows, starts[1:][np.diff(load[starts]) > 0]))

    def _convolved(self, rows: Array, step: Array, discrete: Array) -> tuple[Array, Lattice, Array]:
        items, item = np.unique(self._item[rows], return_inverse=True)
        home, width = (item, self._channel[rows]), len(self._model.channels)
        floor = np.where(self._backorder[rows], -np.inf, 0)[:, None]
        effects, coupled = self._model.stock_effect[items], self._effects[rows].any()

        def by_item(values: Array) -> Array:
            array = np.zeros((items.size, width))
            array[home] = values
            return array

        stock, masses = self._due[0, rows, None], np.ones((rows.size, 1))
        covariance, demand = np.zeros((items.size, width, width)), None
        for period, outline in enumerate(self._periods):
            if demand is None or outline is not self._periods[period - 1]:
                demand = outline.on(rows, step)
            arriving, mean = period == self._delay, _mean(stock, masses)
            shown = stock if arriving else np.maximum(stock, 0)
            cover, others = stock - self._own[rows, None] * shown, np.zeros(rows.size)
            if coupled:  # linearised: C becomes A C A' with A = I − G × (the chance that stock is on show)
                cover -= np.sum(self._effects[rows] * by_item(_mean(shown, masses))[item], axis=1)[:, None]
                covariance[item, home[1], home[1]] = variance = _mean((stock - mean[:, None]) ** 2, masses)
                slopes = np.eye(width) - effects * (1 if arriving else by_item(_mean(stock > 0, masses))[:, None, :])
                covariance = slopes @ covariance @ slopes.swapaxes(1, 2)
                others = covariance[item, home[1], home[1]] - slopes[item, home[1], home[1]] ** 2 * variance
            needed = Lattice.of_points(-cover, masses, step)
            short = needed.plus(demand, self._tail[rows])
            if arriving:
                break
            short = short.sharpened(others)
            left, masses = -short.points, short.masses
            if coupled:
                kept = by_item(_mean(left > floor, masses))
                covariance *= kept[:, :, None] * kept[:, None, :]
            stock = np.maximum(left, floor) + self._due[period + 1, rows, None]
        certain = needed.moments[1] + np.abs(others) <= 1e-12 * step**2
        return mean, _centred(short, needed, others, discrete), certain

    def _sampled(self, rows: Array, step: Array, discrete: Array) -> tuple[Array, Lattice, Array]:
        items, item = np.unique(self._item[rows], return_inverse=True)
        part = take_items(self._model, items)
        paths, home = even_paths(part), (slice(None), item, self._channel[rows])
        cover = times(cover_matrix(part), paths)[home].T
        reach = np.ptp(cover, axis=1)
        step = np.maximum(step, reach / _MOST_STEPS)
        needed = Lattice.of_points(-cover, np.full(cover.shape, 1 / PATHS), step)
        short = needed.plus(self._periods[-1].on(rows, step), self._tail[rows])
        return paths[home].mean(axis=0), _centred(short, needed, np.zeros(rows.size), discrete), reach == 0

    def _table(self, rows: Array, lattice: Lattice, at: Array, discrete: bool) -> Tabulated:
        demand = self._periods[-1].demand.take(rows)
        part = Lattice(lattice.origin[at], lattice.step[at], lattice.masses[at], lattice.blur[at])
        return Tabulated.of(part, demand.mean, np.isfinite(demand.quantile(1.0)), discrete=discrete)


def _mean(values: Array, masses: Array) -> Array:
    return np.asarray(np.einsum("ij,ij->i", values, masses))


def _centred(short: Lattice, needed: Lattice, others: Array, discrete: Array) -> Lattice:
    """From ε − (I − G) P to ε − (I − G)(P − E P), less the variance that a continuous table will add."""
    short = short.sharpened(others - np.where(discrete, 0, short.step**2 / 12))
    return replace(short, origin=short.origin - needed.moments[0])
