"""Branch and price (Barnhart and others, 1998) on the suppliers' states and the items' variants.

A node's mix is rounded to one choice of each, which leaves a problem for the concave solver. Reduced costs then rule
out most other choices, and the search branches on those that are left.
"""

from __future__ import annotations

import heapq
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from dcopt.common.tolerances import FEASIBILITY
from dcopt.common.values import Array
from dcopt.errors import InfeasibleError
from dcopt.solving.effort import Effort
from dcopt.solving.native.fixed_charge.master import Bound, Master, Mix, Node
from dcopt.solving.native.fixed_charge.variants import Choices
from dcopt.solving.native.integer.search import Search
from dcopt.solving.native.integer.stopping_rule import BUDGET, CLOSE, StoppingRule
from dcopt.solving.native.pricing.column_generation import solve_dual
from dcopt.solving.native.pricing.lagrangian import DualSolution, Lagrangian

_WORK = 200_000  # nodes × variants: some tens of seconds
_BASE_VARIANTS = 400  # what a node costs however small it is
_WHEN_CLOSE = 0.15  # the share of that work which a gap is worth once it is small
_PROVABLE = 10_000  # variants; among more, so many are near a tie that only a small gap is aimed at
# How a mix of states, and then of variants, is rounded: to its largest share (0), or its smallest or largest order.
_ROUNDINGS = ((0, 0), (0, 1), (-1, 1), (-1, -1), (1, 1))


class Incumbent(NamedTuple):
    """A plan, and the concave problem that it solves."""

    profit: float
    levels: Array
    chosen: Array
    lagrangian: Lagrangian
    unit: Array
    prices: Array


@dataclass
class Allowance:
    """The work that a search and its parts have left. With a time limit, only that counts."""

    effort: Effort
    done: float = 0.0

    def is_spent(self, gap: float) -> bool:
        if self.effort.deadline.given:
            return self.effort.deadline.passed
        return self.done > self.effort.work * _WORK * (_WHEN_CLOSE if gap <= CLOSE else 1)


class Tree:
    """`best` is the best plan so far, and no plan earns more than `bound`. `yardstick` is as in `StoppingRule`."""

    def __init__(self, choices: Choices, allowance: Allowance, yardstick: Callable[[float], float]) -> None:
        self._choices = choices
        self._allowance = allowance
        self._yardstick = yardstick
        self._effort = allowance.effort
        self._provable = choices.variants.item.size <= _PROVABLE or self._effort.deadline.given
        self._master = Master(choices, self._effort.deadline)
        self._leaves: dict[bytes, float] = {}  # the bound of each concave problem that has been solved
        self._open: list[tuple[float, int, Node]] = []
        self._numbers = itertools.count()
        self._closed = -math.inf  # the greatest bound of what is no longer open
        self.best: Incumbent | None = None

    @property
    def profit(self) -> float:
        return -math.inf if self.best is None else self.best.profit

    @property
    def bound(self) -> float:
        return max(self._closed, self.profit, -self._open[0][0] if self._open else -math.inf)

    def _enough(self, profit: float) -> float:
        return self._effort.mip_gap * self._yardstick(profit)

    @property
    def _cutoff(self) -> float:
        return -math.inf if self.best is None else self.profit + self._enough(self.profit)

    def search(self) -> None:
        choices = self._choices
        self._push(math.inf, Node(np.ones(choices.states.floor.size, bool), np.ones(choices.variants.item.size, bool)))
        while self._open and -self._open[0][0] > self._cutoff:
            gap = (self.bound - self.profit) / self._yardstick(self.profit) if self.best else math.inf
            if math.isfinite(self.bound) and self._allowance.is_spent(gap):
                return
            above, _, node = heapq.heappop(self._open)
            self._explore(node, -above)

    def _push(self, bound: float, node: Node) -> None:
        heapq.heappush(self._open, (-bound, -next(self._numbers), node))

    def _relax(self, node: Node) -> tuple[Bound, Mix | None] | None:
        self._allowance.done += self._choices.variants.item.size + _BASE_VARIANTS
        profit = self.profit if self.best else self._choices.stakes.sum() / 10
        gap = min(self._effort.mip_gap, CLOSE) if self._provable else CLOSE / 2
        return self._master.solve(node, self._cutoff, gap * self._yardstick(profit) / 4)

    def _explore(self, node: Node, above: float) -> None:
        if (relaxed := self._relax(node)) is None:
            return
        bound, mix = relaxed
        if mix is None:
            self._closed = max(self._closed, bound.value)
            return
        if math.isinf(above) and self._by_blocks(node, bound, mix):
            return
        if self.best is None or _is_whole(mix.states):
            self._round(node, bound, mix, improve=True)
        # Reduced-cost fixing.
        ruled_out = [bound.value - loss <= self._cutoff for loss in (bound.state_loss, bound.variant_loss)]
        for out, allowed, loss in zip(ruled_out, node, (bound.state_loss, bound.variant_loss), strict=True):
            self._closed = max(self._closed, bound.value - loss[out & allowed].min(initial=np.inf))
        node = self._with_states(Node(node.states, node.variants & ~ruled_out[1]), node.states & ~ruled_out[0])
        counts = np.bincount(self._choices.variants.item, node.variants, len(self._choices.stakes))
        if counts.min() > 0 and counts.max() > 1:
            self._branch(node, bound, mix, min(above, bound.value))
        elif counts.min() > 0:
            chosen = np.flatnonzero(node.variants)
            self._closed = max(self._closed, min(self._leaf(node, chosen, improve=True), bound.value))

    def _with_states(self, node: Node, states: Array) -> Node:
        return Node(states, node.variants & np.append(states, True)[self._choices.variants.state].all(axis=1))

    def _branch(self, node: Node, bound: Bound, mix: Mix, above: float) -> None:
        """On the state with the most even share, or else such a variant; failing both, on what loses least."""
        owners = self._master.supplier, self._choices.variants.item
        undecided = [
            allowed & (np.bincount(owner, allowed)[owner] > 1) for owner, allowed in zip(owners, node, strict=True)
        ]
        evenness = [np.minimum(shares, 1 - shares) * each for shares, each in zip(mix, undecided, strict=False)]
        losses = bound.state_loss, bound.variant_loss
        if (kind := next((at for at in (0, 1) if np.any(evenness[at] > FEASIBILITY)), None)) is not None:
            chosen = int(np.argmax(evenness[kind]))
        else:
            kind = 0 if undecided[0].any() else 1
            chosen = int(np.argmin(np.where(undecided[kind] & (mix[kind] < 0.5), losses[kind], np.inf)))
        siblings = owners[kind] == owners[kind][chosen]
        itself = np.arange(owners[kind].size) == chosen
        for allowed in (node[kind] & ~itself, node[kind] & (itself | ~siblings)):
            child = Node(node.states, allowed) if kind else self._with_states(node, allowed)
            self._push(min(above, bound.value - losses[kind][allowed & siblings].min()), child)

    def _round(self, node: Node, bound: Bound, mix: Mix, *, improve: bool) -> None:
        """Try roundings until there is a plan. Once there is one, the first is enough."""
        variants, supplier = self._choices.variants, self._master.supplier
        for of_states, of_variants in _ROUNDINGS:
            values = self._master.responses.order_values()
            fixed, rest = node, mix
            if not _is_whole(mix.states):
                spent = np.bincount(
                    variants.state.ravel() + 1, values.repeat(variants.state.shape[1]), supplier.size + 1
                )[1:]
                sizes = np.maximum(spent, self._choices.states.floor)
                states = np.isin(np.arange(supplier.size), _picked(supplier, mix.states, of_states * sizes))
                fixed = self._with_states(node, states)
                if (relaxed := self._relax(fixed)) is None or relaxed[1] is None:
                    continue
                rest = relaxed[1]
            chosen = _picked(variants.item, rest.variants, of_variants * self._master.responses.order_values())
            self._leaf(fixed, chosen, improve=improve, known=(bound, mix) if _is_whole(mix.variants) else None)
            if self.best is not None:
                return

    def _leaf(self, node: Node, chosen: Array, *, improve: bool, known: tuple[Bound, Mix] | None = None) -> float:
        """Solve the concave problem of these variants, and give its bound."""
        if (key := chosen.tobytes()) in self._leaves:
            return self._leaves[key]
        relaxed = known or self._relax(Node(node.states, np.isin(np.arange(node.variants.size), chosen)))
        bound = -math.inf if relaxed is None else relaxed[0].value
        if relaxed is not None and relaxed[1] is not None:
            try:
                bound = min(bound, self._solve_concave(chosen, relaxed[0], relaxed[1], improve=improve))
            except InfeasibleError:
                bound = -math.inf
        if improve:
            self._leaves[key] = bound
        return bound

    def _solve_concave(self, chosen: Array, bound: Bound, mix: Mix, *, improve: bool) -> float:
        choices, effort = self._choices, self._effort
        lagrangian, unit, constant = choices.concave(chosen)
        lagrangian = replace(lagrangian, deadline=effort.deadline)
        if choices.items.lots is None:
            dual = solve_dual(lagrangian)
            plan = lagrangian.outcome(dual.levels)
            highest = dual.bound
            plan = None if lagrangian.broken(plan).any() else plan  # type: ignore[assignment]
        else:
            prices = self._prices(bound, chosen) / unit
            response = lagrangian.respond(prices)
            dual = DualSolution(
                prices, response, float(response.profit.sum() + prices @ lagrangian.slack(response)), mix.levels
            )
            aim = replace(effort, mip_gap=max(effort.mip_gap / 2, 0 if self._provable else CLOSE))
            rule = StoppingRule(aim, lambda profit: self._yardstick(constant + profit), effort.work * BUDGET)
            rule.in_total = not self._provable
            search = Search(lagrangian, dual, rule)
            if search.plan is None or (improve and search.gap > rule.enough(search.profit)):
                search.improve()
            self._allowance.done += _WORK * (effort.work - rule.budget / BUDGET)
            plan, highest = search.plan, dual.bound - search.least_loss  # type: ignore[assignment]
        if plan is not None and (profit := constant + float(plan.profit.sum())) > self.profit:
            self.best = Incumbent(profit, plan.levels, chosen, lagrangian, unit, dual.prices)
        return constant + highest

    def _prices(self, bound: Bound, chosen: Array) -> Array:
        """Those of the limits of the concave problem of these variants."""
        states = self._choices.states_of(chosen)
        shared = self._master.responses.limits.prices_in(states, bound.prices)
        return np.append(shared, bound.floor_prices[states[self._choices.states.floor[states] > 0]])

    def _by_blocks(self, node: Node, bound: Bound, mix: Mix) -> bool:
        """Where no shared limit has a price, search each set of suppliers apart. Say whether that settled it."""
        choices = self._choices
        block, of_suppliers, of_cells = self._blocks()
        if bound.prices.any() or not block.any():
            return False
        self._round(node, bound, mix, improve=False)
        if self.best is None:
            return False
        chosen = self.best.chosen.copy()
        levels = self.best.levels.copy()
        count = block.max() + 1
        states = choices.states_of(chosen)
        bounds = np.bincount(of_suppliers, bound.of_suppliers, count) + np.bincount(of_cells, bound.of_cells, count)
        profits = np.bincount(block, choices.profits(chosen, levels), count)
        profits -= np.bincount(of_suppliers[self._master.supplier[states]], choices.states.charge[states], count)
        yardstick = self._yardstick(self.profit)
        for at in np.argsort(profits - bounds, kind="stable").tolist():
            gap = float(np.sum(bounds - profits))
            if gap <= self._enough(self.profit) or self._allowance.is_spent(gap / yardstick):
                break
            items = np.flatnonzero(block == at)
            share = yardstick * choices.stakes[items].sum() / choices.stakes.sum() / 2
            part = Tree(choices.take(items), self._allowance, lambda _, share=share: share)  # type: ignore[misc]
            part.search()
            bounds[at] = min(bounds[at], max(part.bound, profits[at]))
            if part.best is not None and part.profit > profits[at]:
                profits[at] = part.profit
                levels[items] = part.best.levels
                chosen[items] = np.flatnonzero(np.isin(choices.variants.item, items))[part.best.chosen]
        lagrangian, unit, _ = choices.concave(chosen)
        if lagrangian.broken(lagrangian.outcome(levels)).any():
            return False
        prices = self._prices(bound, chosen) / unit
        self.best = Incumbent(float(profits.sum()), levels, chosen, lagrangian, unit, prices)
        self._closed = float(bounds.sum())
        return True

    def _blocks(self) -> tuple[Array, Array, Array]:
        """The connected component of each item, each supplier and each cell."""
        from scipy.sparse.csgraph import connected_components

        responses, supplier = self._master.responses, self._master.supplier
        cells = responses.cell.max() + 1
        group, slot = np.nonzero(responses.group_states >= 0)
        ends = responses.group_cell[group], cells + supplier[responses.group_states[group, slot]]
        size = cells + supplier.max(initial=-1) + 1
        block = connected_components(sparse.coo_array((np.ones(group.size), ends), shape=(size, size)), directed=False)[
            1
        ]
        return block[responses.cell], block[cells:], block[:cells]


def _is_whole(shares: Array) -> bool:
    return bool(np.all(np.minimum(shares, 1 - shares) <= FEASIBILITY))


def _picked(owners: Array, shares: Array, merit: Array) -> Array:
    """For each owner, the choice with the greatest merit among those that have a share; then by share."""
    order = np.lexsort((shares, merit, shares > FEASIBILITY, owners))
    return np.asarray(order[np.diff(owners[order], append=-1) != 0])
