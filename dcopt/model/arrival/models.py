"""The models that stand for one with lead times or suppliers' terms. They are all that any solver sees of those."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dcopt.common.values import Array, read_only, times
from dcopt.demand.demand import Demand
from dcopt.model.arrival.course import Course, Totals
from dcopt.model.arrival.mixture import Mixture, Weights, mixtures
from dcopt.model.catalogue import Served, cover_matrix
from dcopt.model.model import Model
from dcopt.model.profit import Sharing
from dcopt.model.terms import Straight

LIFE = "life"  # the name of a cycle's straight term


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Arrival(Model):
    """A model with no lead time that stands for `source`. Its `on_hand` is E P."""

    source: Model | None  # None once items have been cut out
    own_demand: Demand  # ε in the period of arrival, without δ
    floor: Array  # the lowest level; below 0 where a backlog may be expected without any being due today
    extra_overage: Array  # what looking ahead adds
    stand_in: Model | None = None  # where channels share stock, the model that is planned in place of `source`
    sharing: tuple[Sharing, ...] = ()
    unpromised: Array | bool = False  # the rows whose supply is beyond today's orders
    held: Array | float = np.nan  # levels that are settled already

    @cached_property
    def overage(self) -> Array:
        """o, weighed by how long a leftover will stay."""
        return read_only(self.holding + (1 - self.discount) * self.cost + self.extra_overage)

    @cached_property
    def unweighed(self) -> Arrival:
        return replace(self, extra_overage=np.zeros(self.shape), constraints={}) if self.extra_overage.any() else self

    @cached_property
    def lowest(self) -> Array:
        return read_only(np.fmax(np.maximum(self.on_hand, self.floor), self.held))

    @cached_property
    def highest(self) -> Array:
        return read_only(np.where(np.isnan(self.held), np.maximum(self.capacity, self.lowest), self.lowest))


class Means(NamedTuple):
    """Per period of a cycle, with its periods weighed by the discount."""

    level: Array
    base_demand: Array
    shortage: Array
    written_off: Array  # in money


@dataclass(frozen=True, eq=False)
class Outcomes:
    """What any levels give until each row's next order can arrive. Tables are made on first use."""

    course: Course
    cycles: Array

    @cached_property
    def totals(self) -> Totals:
        return self.course.totals(self.cycles)

    @cached_property
    def _mixtures(self) -> list[Mixture]:
        """The shortage over the whole cycle; and, discounted, each period's, and the stock that lost sales leave.

        A backlog can arise again after each delivery. If there is such a case, a fourth sums those backlogs.
        """
        course = self.course
        again = np.any(self.totals.delivered * course.model.backorder)

        def weigh(count: int, rows: Array) -> list[Weights]:
            shares = course.shares(count, rows)
            lost = ~course.model.backorder.ravel()[rows]
            discounted = shares * course.discounts[:count]
            discount = course.model.discount
            filled = np.roll(course.due[:count, rows], -1, axis=0) * ~lost > 0
            return [
                Weights(0 * shares, shares, True),
                Weights(discounted * (1 - lost * discount * course.kept[rows]), discounted, lost),
                Weights(discounted * discount * lost, 0 * shares, lost),
                *[Weights(shares * filled, shares, lost)] * int(again),
            ]

        return mixtures(course, self.cycles, self.totals.left.matrix, weigh)

    @cached_property
    def served(self) -> Served:
        peak, _, _, *summed = self._mixtures
        unmet = summed[0] if summed else peak
        return Served(peak.demand, unmet.demand, self.totals.delivered - self.totals.left.offset, unmet.weight)

    def means(self, levels: Array) -> Means:
        course, totals = self.course, self.totals
        at_end, shortage, spared = (each.at(times(totals.left.matrix, levels)) for each in self._mixtures[:3])
        left = np.maximum(totals.left.at(levels) + at_end, 0)
        sums = totals.levels.at(levels) + spared, totals.base_demand, shortage, dumping(course, self.cycles) * left
        return Means(*(each / totals.periods for each in sums))


def dumping(course: Course, lives: Array) -> Array:
    """The discounted loss on a unit that is left after these lives, where they end with their row's demand."""
    losses = (lives.ravel() == course.last) * course.write_off * course.discounts[lives.ravel() - 1, 0]
    return np.asarray(losses.reshape(lives.shape))


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Cycle(Arrival):
    """An arrival whose objective is the profit of each order's whole life, less its fees.

    Its cover is what a level leaves of itself after a cycle, and its demand is a mixture over the periods of the life.
    """

    outcomes: Outcomes
    lives: Array  # the cycles, or what looking ahead makes of them
    mixed: Array  # where demand is not that of one period
    closed: Array  # where nothing can be ordered today
    life_overage: Array
    life_underage: Array
    at_true_costs: Cycle | None  # with the cycles for lives; None if this is that
    shortened_for: tuple[str, ...] = ()  # the limits that have cut the lives

    @cached_property
    def overage(self) -> Array:
        return read_only(self.life_overage + self.extra_overage)

    @cached_property
    def underage(self) -> Array:
        return read_only(self.life_underage)

    @cached_property
    def unweighed(self) -> Arrival:
        return self.at_true_costs or self

    @cached_property
    def highest(self) -> Array:
        return read_only(np.where(self.closed, self.lowest, super().highest))

    @property
    def straight(self) -> Straight:
        """What is linear in the objective, beyond what the paper's terms make of it."""
        term = self.terms.get(LIFE)
        return term if isinstance(term, Straight) else Straight(np.zeros(self.shape), np.zeros(self.shape))

    @cached_property
    def over_cycles(self) -> Served:
        outcomes = self.outcomes
        own = times(cover_matrix(self) * (1 - np.eye(len(self.channels))), outcomes.course.reference)
        return outcomes.served._replace(mixed=self.mixed, closed=self.closed, drawn=-own)
