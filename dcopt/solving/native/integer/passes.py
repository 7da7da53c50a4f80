"""Iterative widening: each block's knapsack is solved with a narrow beam, and then with wider ones and more options.

An early pass finds a good plan, whose loss leaves a later one few options and few states.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dcopt.common.values import Array
from dcopt.solving.native.integer.blocks import Block
from dcopt.solving.native.integer.knapsack import Knapsack
from dcopt.solving.native.integer.reduced_costs import Options, ReducedCosts, lowest
from dcopt.solving.native.integer.stopping_rule import StoppingRule
from dcopt.solving.native.pricing.lagrangian import DualSolution, Lagrangian


class Pass(NamedTuple):
    width: int  # states at a stage
    items: int  # those nearest to a tie
    box: int  # levels that are tried for an item
    options: int  # the cheapest of those
    margin: float  # of the gap that is enough: a plan that is better by less is not looked for


# Each takes about ten times as long as the one before: from a twentieth of a second, for several limits.
NARROW = (Pass(150, 80, 81, 2000, 1e-5), Pass(1000, 200, 1100, 6000, 1 / 3))
WIDE = (Pass(15_000, 400, 17_000, 20_000, 1 / 3),)
_MOST_LIMITS = 16  # beyond which a few multipliers bound few states
_STATES_A_UNIT = 3  # of work, as the stopping rule counts it


class _Listing(NamedTuple):
    options: Options
    unlisted: float  # the least loss of any other option, or of one step of an item that is `held`
    held: Array


@dataclass
class Standing:
    """What a block's best plan loses, what any must, and the gap between them that is small enough."""

    block: Block
    loss: float
    enough: float
    least_loss: float = 0.0

    @property
    def settled(self) -> bool:
        return self.loss - self.least_loss <= self.enough

    def cutoff(self, step: Pass) -> float:
        """The loss that is worth beating."""
        return self.loss - step.margin * self.enough


@dataclass(frozen=True, eq=False)
class Passes:
    """The knapsacks of a Lagrangian's blocks, at the prices of `dual`."""

    lagrangian: Lagrangian
    dual: DualSolution
    costs: ReducedCosts
    rule: StoppingRule

    def take(self, block: Block) -> bool:
        """Whether the block is a knapsack: it has few limits, and orders nothing in fractions."""
        return block.limits.size <= _MOST_LIMITS and not self.costs.fractional[block.items].any()

    def settle(self, standings: list[Standing], passes: Sequence[Pass], levels: Array) -> Array:
        """The levels, with better ones for those blocks that have a plan already. Their standings follow."""
        levels = levels.copy()
        going = [each for each in standings if np.isfinite(each.loss) and self.take(each.block)]
        for step in passes:
            going = [each for each in going if not each.settled]
            if not going or self.rule.allowance <= 0:
                break
            for standing, listing in zip(going, self._listings(going, step), strict=True):
                hopeless = (
                    step in WIDE and listing.unlisted < standing.cutoff(step) / 2
                )  # such a beam pays only by a proof
                if self.rule.allowance > 0 and not hopeless:
                    self._solve(standing, listing, step, levels)
        return levels

    def _listings(self, standings: list[Standing], step: Pass) -> Iterator[_Listing]:
        """The options of each block's items nearest to a tie. All are worked out side by side."""
        costs = self.costs
        cores = [each.block.items[lowest(costs.next_loss[each.block.items], step.items)] for each in standings]
        listed = np.concatenate(cores)
        owner = np.full(self.lagrangian.stakes.size, -1)
        owner[listed] = np.repeat(np.arange(len(cores)), [core.size for core in cores])
        cutoffs = np.array([each.cutoff(step) for each in standings])
        unlisted = costs.next_loss.copy()
        options, unlisted[listed] = costs.listing(self.lagrangian, listed, cutoffs[owner[listed]], step.box)
        order = np.lexsort((options.loss, owner[options.item]))
        parts = np.split(order, np.searchsorted(owner[options.item[order]], np.arange(1, len(cores))))
        for standing, part in zip(standings, parts, strict=True):
            items = standing.block.items
            least = options.loss[part[step.options :]].min(initial=unlisted[items].min())
            yield _Listing(options.take(part[: step.options]), float(least), items[owner[items] < 0])

    def _solve(self, standing: Standing, listing: _Listing, step: Pass, levels: Array) -> None:
        """It changes the standing, and the block's `levels`."""
        lagrangian, best = self.lagrangian, self.dual.response
        items, limits = standing.block
        options, unlisted, held = listing
        changes = options.outcome.terms - best.terms[:, options.item]
        moves = np.sum((lagrangian.limit[:, options.item] == limits[:, None, None]) * changes, axis=1)
        slack, excess = lagrangian.slack(best)[limits], lagrangian.excess[limits] / 10
        knapsack = Knapsack(options.item, options.loss, moves, slack, self.dual.prices[limits], excess)
        found = knapsack.solve(standing.cutoff(step), step.width, self.rule.effort.deadline)
        self.rule.spend(found.states / _STATES_A_UNIT)
        if found.picks is not None:
            standing.loss = found.loss
            levels[items] = best.levels[items]
            levels[options.item[found.picks]] = options.outcome.levels[found.picks]
        if not standing.settled:
            if held.size:  # a step in several channels may lose less than a step in any one
                unlisted = min(unlisted, self.costs.least_change[held].min())
            standing.least_loss = max(standing.least_loss, min(found.least_loss, unlisted))
