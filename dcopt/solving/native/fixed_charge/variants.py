"""Disjunctive form: each supplier is in one state, and each item in one variant, within which profit is concave.

A state is a mode of ordering, or waiting. A variant gives each of an item's rows its supplier's state, and a range of
orders with one cost a unit.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from dcopt.common.values import Array, matches
from dcopt.errors import NotApplicableError
from dcopt.model.problem import Problem
from dcopt.model.rows import Role, Rows, pick, sums
from dcopt.model.supply import tariff
from dcopt.model.supply.fees import FEES, SAVED, largest_orders
from dcopt.solving.native.decomposition import items_of, with_limits
from dcopt.solving.native.pricing.lagrangian import Lagrangian
from dcopt.solving.native.subproblem.items import ByItem, Gains, Items, in_any_channel, per_item

_MOST_VARIANTS = 3_000_000  # times their rows; those of an item multiply with each of its channels


class States(NamedTuple):
    supplier: Array
    charge: Array
    floor: Array  # the least value of the order


@dataclass(frozen=True, eq=False)
class Variants(ByItem):
    """Arrays are (variants, rows of an item), or (variants,) for the first."""

    item: Array
    state: Array  # -1 for a row whose supplier has none
    low: Array  # of the level
    high: Array
    saving: Array  # on each unit
    gain: Array  # what the objective counts of that
    charge: Array


@dataclass(frozen=True, eq=False)
class Choices:
    """A problem with fees. The objective is that of the items, less what states and variants charge."""

    items: Items
    gains: Gains
    stakes: Array
    on_hand: Array
    cost: Array
    states: States
    variants: Variants
    shared: tuple[Rows, ...]  # on levels, shortages and savings

    @classmethod
    def of(cls, problem: Problem) -> Choices:
        model = problem.model
        items, gains, stakes = items_of(problem, np.maximum(model.on_hand + largest_orders(model), model.lowest))
        on_hand, cost = (each.reshape(stakes.shape) for each in (model.on_hand, model.cost))
        modes = tariff.modes(model)
        waiting = np.unique(modes.supplier)
        charges = -problem.gains.get(f"terms.{FEES}.mode", 0 * modes.fee)
        states = States(
            *(
                np.append(*each)
                for each in ((modes.supplier, waiting), (charges, 0 * waiting), (modes.floor, 0 * waiting))
            )
        )
        shared = tuple(
            replace(
                rows,
                terms={key: rows.terms[key] for key in rows.terms.keys() - {"cover"}}
                | {"level": problem.on_levels(rows)},
            )
            for rows in problem.rows
            if rows.role is Role.TOTAL
        )
        options = _row_options(problem, items, states, modes.supplier.size)
        return cls(items, gains, stakes, on_hand, cost, states, _combined(options, states, stakes.shape), shared)

    def take(self, items: Array) -> Choices:
        """These items, in rising order, and their suppliers, under no shared limit."""
        variants = self.variants.take(np.flatnonzero(np.isin(self.variants.item, items)))
        used = np.flatnonzero(np.isin(self.states.supplier, self.states.supplier[variants.state[variants.state >= 0]]))
        state = np.where(variants.state < 0, -1, np.searchsorted(used, variants.state))
        variants = replace(variants, item=np.searchsorted(items, variants.item), state=state)
        stakes, on_hand, cost = (each[items] for each in (self.stakes, self.on_hand, self.cost))
        states = States(*(each[used] for each in self.states))
        return Choices(self.items.take(items), self.gains.take(items), stakes, on_hand, cost, states, variants, ())

    def profits(self, chosen: Array, levels: Array) -> Array:
        """What each item earns in its chosen variant."""
        variants = self.variants.take(chosen)
        own = per_item(variants.gain * (levels - self.on_hand) - variants.charge)
        return np.asarray(self.gains.value(levels, self.items.shortage(levels)) + own)

    def states_of(self, chosen: Array) -> Array:
        states = np.unique(self.variants.state[chosen])
        return np.asarray(states[states >= 0])

    def concave(self, chosen: Array) -> tuple[Lagrangian, Array, float]:
        """The problem with each item in one variant, the worth of a unit of each limit, and the objective's constant.

        Its limits are the shared ones, and then the floors of those states that have one.
        """
        variants = self.variants.take(chosen)
        states = self.states_of(chosen)
        saving = variants.saving.ravel()
        on_hand = self.on_hand.ravel()
        limits = []
        for rows in self.shared:
            terms = dict(rows.terms)
            saved = terms.pop(SAVED, 0 * terms["level"]) @ pick(np.arange(saving.size), saving.size, saving)
            terms["level"] = sparse.csr_array(terms["level"] + saved)
            limits.append(replace(rows, terms=terms, bound=rows.bound + saved @ on_hand))
        if (floored := states[self.states.floor[states] > 0]).size:
            value = sums(variants.state, self.states.floor.size, self.cost - variants.saving)[floored]
            floors = self.states.floor[floored]
            limits.append(Rows("floors", {"level": value}, floors + value @ on_hand, limit_size=floors))
        gains = replace(self.gains, linear=self.gains.linear + variants.gain)
        constant = -np.sum(variants.gain * self.on_hand + variants.charge) - self.states.charge[states].sum()
        return *with_limits(self.items.within(variants.low, variants.high), gains, self.stakes, limits), float(constant)


def _row_options(problem: Problem, items: Items, states: States, modes: int) -> Variants:
    """The variants of single rows, whose `item` is their position."""
    model = problem.model
    tiers = tariff.tiers(problem.model)
    tiered = tariff.has_tiers(model).ravel()
    on_hand = model.on_hand.ravel()
    zeros = np.zeros(tiered.size)
    every = np.arange(tiered.size)
    gain, charge = (problem.gains.get(f"terms.{FEES}.{name}", 0 * tiers.low) for name in ("bought", "tier"))
    # Each row's first range is any order; or none at all, if it has tiers.
    firsts = every, np.where(tiered, 0, -np.inf), np.where(tiered, 0, np.inf), zeros, zeros, zeros
    ranges = [np.append(*each) for each in zip(firsts, (*tiers, gain, -charge), strict=True)]
    supplier = np.where(tariff.under_a_supplier(model), model.supplier_of, -1).ravel()
    order = np.argsort(states.supplier, kind="stable")
    at, state = matches(np.append(-1, states.supplier[order]), supplier[ranges[0]])
    state = np.append(-1, order)[state]
    position, low, high, *rest = (each[at] for each in ranges)
    high = np.where(state >= modes, 0, high)
    low = np.maximum(on_hand[position] + low, items.low.flat[position])
    high = np.minimum(on_hand[position] + high, items.high.flat[position])
    kept = np.flatnonzero((low <= high + items.size.flat[position] * 1e-12) & ((state < modes) | (at < tiered.size)))
    options = Variants(position, state, np.minimum(low, high), high, *rest)
    return options.take(kept[np.argsort(position[kept], kind="stable")])


def _combined(options: Variants, states: States, shape: tuple[int, ...]) -> Variants:
    """All ways to give each of an item's rows an option, in which a supplier has one state."""
    count, width = shape
    item = np.arange(count)
    picks = np.empty((count, 0), np.intp)
    supplier = np.append(states.supplier, -1)[options.state]
    for channel in range(width):
        at, option = matches(options.item, item * width + channel)
        earlier = picks[at]
        clash = (supplier[earlier] == supplier[option, None]) & (options.state[earlier] != options.state[option, None])
        kept = ~in_any_channel(clash) if channel else slice(None)
        item = item[at][kept]
        picks = np.column_stack([earlier, option])[kept]
        if picks.size > _MOST_VARIANTS:
            raise NotApplicableError(
                "the solver native does not apply, because there are too many ways to order. Use highs."
            )
    return replace(options.take(picks), item=item)
