"""An expanding core (Pisinger, 1995): the search for a plan in whole lots, and for the proof of its gap.

Each item's best whole order at the dual prices gives a bound on profit. A rounded plan comes first. Then a core of
items near a tie chooses anew, and is widened until the gap closes, or it has all items that could close it. Dynamic
programming solves a core whose options can be listed, and HiGHS what that leaves.
"""

from __future__ import annotations

import logging
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from dcopt.common.tolerances import LEAST_YARDSTICK, PRICING_GAP, SNAP
from dcopt.common.values import Array
from dcopt.errors import InfeasibleError
from dcopt.plans.solution import Stop
from dcopt.solving.native.integer.blocks import Block, blocks_of
from dcopt.solving.native.integer.branching import sides_of_dearest_pack
from dcopt.solving.native.integer.core import Core
from dcopt.solving.native.integer.passes import NARROW, WIDE, Pass, Passes, Standing
from dcopt.solving.native.integer.reduced_costs import ReducedCosts, lowest
from dcopt.solving.native.integer.rounding import nearest, walk
from dcopt.solving.native.integer.stopping_rule import StoppingRule
from dcopt.solving.native.pricing.column_generation import solve_dual
from dcopt.solving.native.pricing.lagrangian import DualSolution, Lagrangian, Outcome
from dcopt.solving.native.subproblem.items import NotConverged, in_any_channel

log = logging.getLogger("dcopt")
_FIRST_CORE = 24  # items, and three more for each priced limit; HiGHS settles so few at its root
_WALKERS = 500  # items near a tie, and twenty more for each limit, among which rounding is mended first
_NODES = 300  # for a core that can prove nothing, and only looks for a better plan
_MOST_TO_BRANCH = 400  # items; among more, no one pack matters
_MOST_BRANCHINGS = 6  # one after another
_DEAR = 0.05  # of the loss, that both sides of a pack must account for
_PRICING_WORK = 50_000  # as the stopping rule counts it
# Among up to so many items, those below this share of the largest stake are planned again, with the others held.
_SMALL = {50: 0.03, 1000: 1e-3}


def whole_dual(lagrangian: Lagrangian, mip_gap: float) -> DualSolution:
    """Prices for a search in whole lots, which need only be well within its gap."""
    return solve_dual(lagrangian, float(np.clip(mip_gap / 100, PRICING_GAP, SNAP)))


class Search:
    """`plan` is the best so far. No plan loses less than `least_loss` against the Lagrangian bound."""

    def __init__(
        self, lagrangian: Lagrangian, dual: DualSolution, rule: StoppingRule, start: Array | None = None
    ) -> None:
        """Round the mix of responses, and keep the levels `start` if they are better."""
        self.lagrangian = lagrangian
        self.dual = dual
        self.rule = rule
        self.costs = ReducedCosts(lagrangian.items, lagrangian.priced(dual.prices), dual.response.levels)
        self.passes = Passes(lagrangian, dual, self.costs, rule)
        self.plan: Outcome | None = None
        self.least_loss = 0.0
        self._cut_short = not dual.converged  # the gap alone does not show what time has left undone
        self._visited = [dual.response.levels, dual.levels]
        if start is not None:
            self._keep(lagrangian.outcome(start))
        if dual.prices.any() or lagrangian.broken(dual.response).any():
            self._round(dual.levels)
        else:
            self.plan = dual.response

    @property
    def profit(self) -> float:
        return self.dual.bound if self.plan is None else float(self.plan.profit.sum())

    @property
    def loss(self) -> float:
        return np.inf if self.plan is None else self.dual.bound - self.profit

    @property
    def gap(self) -> float:
        return max(self.loss - self.least_loss, 0.0) if self.plan else np.inf

    @property
    def stop(self) -> Stop:
        if self.gap <= self.rule.enough(self.profit) and not self._cut_short:
            return Stop.CONVERGED
        return Stop.TIME_LIMIT if self.rule.effort.deadline.passed else Stop.GAVE_UP

    def improve(self) -> None:
        """Search until the stopping rule says otherwise."""
        # Until there is a plan, any small block may prove that there is none.
        kept = (self.dual.prices > 0) & (self.plan is not None)
        if self._goes_on() and (blocks := blocks_of(self.lagrangian, kept)):
            self._by_blocks(blocks)
        self._as_a_knapsack(_MOST_BRANCHINGS)
        self._by_partial_cores()
        self._by_complete_cores()
        if not self.rule.in_total:
            self._small_items()

    def _goes_on(self) -> bool:
        if self.plan and not self.rule.whole:
            self.rule.record(self.gap, self.profit)
            log.info("choosing whole orders: at most %.4g short of the optimum", self.gap)
        return self.gap > self.rule.enough(self.profit) and np.isfinite(self.least_loss) and self.rule.allowance > 0

    def _keep(self, outcome: Outcome) -> None:
        feasible = not self.lagrangian.broken(outcome).any() and self.lagrangian.items.allow(outcome.levels).all()
        if feasible and (self.plan is None or outcome.profit.sum() >= self.profit):
            self.plan = outcome

    def _round(self, levels: Array) -> None:
        """Round these levels, mend and fill greedily, solve for any that come in fractions, and keep the best."""
        lagrangian = self.lagrangian
        best = self.costs.levels
        levels = nearest(lagrangian.items, levels)
        outcome = lagrangian.outcome(np.where(lagrangian.items.allow(levels)[:, None], levels, best))
        self._keep(self._with_fractions(outcome))
        for count in (_WALKERS + 20 * self.dual.prices.size, len(levels)):
            free = lowest(np.where(in_any_channel(outcome.levels != best), -1, self.costs.next_loss), count)
            walked = walk(lagrangian.holding(outcome, free), outcome.take(free), self.dual.prices)
            outcome = self._changed(outcome, free, walked.levels)
            if count >= len(levels) or not lagrangian.broken(outcome).any():
                break
        self._keep(self._with_fractions(outcome))

    def _changed(self, outcome: Outcome, items: Array, levels: Array) -> Outcome:
        changed = outcome.levels.copy()
        changed[items] = levels
        return self.lagrangian.outcome(changed)

    def _with_fractions(self, outcome: Outcome) -> Outcome:
        """The optimum with the packs, and the choices to order or not, as they are."""
        if not (free := np.flatnonzero(self.costs.fractional)).size:
            return outcome
        rest = self.lagrangian.holding(outcome, free)
        at = outcome.levels[free]
        items = rest.items
        lots = rest.items.lots
        assert lots is not None
        held = (lots.pack > 0) | ((lots.minimum > 0) & (at <= lots.on_hand))
        low = np.where(held, at, np.maximum(items.low, lots.on_hand + lots.minimum))
        items = replace(items, low=low, high=np.where(held, at, items.high), lots=None)
        with suppress(InfeasibleError, NotConverged):
            return self._changed(outcome, free, solve_dual(replace(rest, items=items)).levels)
        return outcome

    def _as_a_knapsack(self, depth: int) -> None:
        """Dynamic programming on all items and limits together, with so many branchings left."""
        lagrangian = self.lagrangian
        covering = np.intersect1d(lagrangian.limit, np.arange(lagrangian.bound.size))
        whole = Block(np.arange(lagrangian.stakes.size), covering)
        if self.passes.take(whole):
            self._by_passes(whole, NARROW)
            if not (depth and self._by_branching(depth)):
                self._by_passes(whole, WIDE)

    def _by_passes(self, whole: Block, passes: Sequence[Pass]) -> None:
        if self.plan and self._goes_on():
            standing = Standing(whole, self.loss, self.rule.enough(self.profit), self.least_loss)
            self._keep(self.lagrangian.outcome(self.passes.settle([standing], passes, self.plan.levels)))
            self.least_loss = standing.least_loss

    def _by_branching(self, depth: int) -> bool:
        """Branch and price, where the gap is largely due to one dear pack that the mix takes a part of.

        On either side of it the prices differ, and far fewer options come near a tie. Say whether that was so.
        """
        if self.plan is None or not (self._goes_on() and self.lagrangian.stakes.size <= _MOST_TO_BRANCH):
            return False
        sides = sides_of_dearest_pack(self.lagrangian, self.dual, _DEAR * self.loss)
        priced = []
        try:
            for side in sides:
                self.rule.spend(_PRICING_WORK)
                with suppress(InfeasibleError):
                    priced.append((side, whole_dual(side, self.rule.effort.mip_gap)))
        except NotConverged:
            return False
        priced.sort(key=lambda each: -each[1].bound)
        if not sides or (priced and self.dual.bound - priced[0][1].bound < _DEAR * self.loss):
            return False
        highest = -np.inf
        for side, dual in priced:
            search = Search(side, dual, self.rule.for_side(), self.plan.levels)
            search._as_a_knapsack(depth - 1)
            highest = max(highest, dual.bound - search.least_loss)
            self._keep(search.plan or self.plan)
        self.least_loss = max(self.least_loss, min(self.dual.bound - highest, self.loss))
        return True

    def _by_partial_cores(self) -> None:
        """Cores of doubling size, while the complete one is far larger. They find plans, and prove nothing."""
        items = self.lagrangian.items
        best = self.costs.levels
        assert items.lots is not None
        size = _FIRST_CORE + 3 * int(np.count_nonzero(self.dual.prices))
        fractional = self.costs.fractional
        far_from_the_mix = in_any_channel(np.abs(self.dual.levels - best) > items.lots.pack + 1e-4 * items.size)
        while self._goes_on():
            near = np.flatnonzero((self.costs.next_loss < self.loss) & ~fractional)
            if max(near.size, fractional.sum()) <= 2 * size:
                break
            ranged = far_from_the_mix.copy()
            ranged[np.flatnonzero(fractional)[lowest(-self.lagrangian.stakes[fractional], size // 2)]] = True
            listed = in_any_channel((self.plan.levels if self.plan else best) != best) & ~fractional
            listed[near[lowest(self.costs.next_loss[near], size)]] = True
            self._choose(np.flatnonzero(listed & ~ranged), np.flatnonzero(ranged), complete=False)
            size *= 2

    def _by_complete_cores(self) -> None:
        """Cores with every choice that could beat the plan. Ranges gain tangents, until those change nothing."""
        while self._goes_on():
            before = self.gap
            core = np.flatnonzero(self.costs.least_change < self.loss)
            far = self.costs.take(core).unlisted_loss() < self.loss
            found = self._choose(core[~far], core[far], complete=True)
            repeated = (
                np.isfinite(before)
                and self.gap > 0.999 * before
                and np.array_equal(self._visited[-2], self._visited[-1])
            )
            if not found or not far.any() or repeated:
                break

    def _choose(self, listed: Array, ranged: Array, *, complete: bool) -> bool:
        """Let HiGHS choose for these items, and say whether it found levels. A `complete` core proves a bound."""
        loss = self.loss
        enough = self.rule.enough(self.profit)
        unit = loss if self.plan else LEAST_YARDSTICK * float(self.lagrangian.stakes.sum())
        core = Core(self.lagrangian, self.dual.response, self.dual.prices, unit)
        core.offer_options(self.costs.options(self.lagrangian, listed, loss))
        core.offer_ranges(self.costs.ranges(ranged, loss, np.array(self._visited)))
        choice = core.solve(
            self.rule.effort.deadline,
            self.rule.step_allowance,
            np.inf if complete else _NODES,
            mip_abs_gap=enough / 3 / unit,
            objective_target=(self.least_loss + 0.99 * enough) / unit,
            objective_bound=loss / unit,
            presolve="off" if complete and ranged.size else "choose",  # it can cut off the best of many packs
        )
        self.rule.spend(choice.work)
        if complete:
            self.least_loss = max(self.least_loss, min(choice.least_loss, loss))
        if choice.levels is not None:
            before = self.plan
            self._round(choice.levels)
            self._visited += [self.plan.levels] if self.plan is not None and self.plan is not before else []
            self._visited += [choice.levels]
        return choice.levels is not None

    def _by_blocks(self, blocks: list[Block]) -> None:
        """Solve each block with the limits that span it paid for. Their losses add up to a bound for the whole."""
        lagrangian = self.lagrangian
        prices = self.dual.prices
        start = self.plan or lagrangian.outcome(nearest(lagrangian.items, self.dual.levels))
        spanning = prices.copy()
        spanning[np.concatenate([block.limits for block in blocks])] = 0
        standings = self._standings(blocks, start, spanned=bool(spanning.any()))
        levels = self.passes.settle(standings, NARROW + WIDE, start.levels)
        paid = replace(lagrangian, gains=lagrangian.priced(spanning))
        unsettled = [each for each in standings if not each.settled]
        for done, standing in enumerate(unsettled):
            if self.rule.allowance > 0:
                # Most blocks need far less than an equal share, so each may take more.
                self._search_block(standing, paid, levels, 4 / (len(unsettled) - done + 3))
        least = sum(each.least_loss for each in standings)
        self.least_loss = max(self.least_loss, least)
        self._keep(outcome := lagrangian.outcome(levels))
        if np.isfinite(least) and (spanning.any() or lagrangian.broken(outcome).any()):
            unpriced = np.ones(len(levels), bool)
            for items, limits in blocks:
                unpriced[items] = not prices[limits].any()
            self._again(outcome, np.flatnonzero(unpriced))
            self._round(levels)

    def _standings(self, blocks: list[Block], start: Outcome, *, spanned: bool) -> list[Standing]:
        """Of the blocks that may need a search. One with no price of its own can wait for what the others leave."""
        lagrangian, prices, best = self.lagrangian, self.dual.prices, self.dual.response
        given_up = lagrangian.worth(best, prices) - lagrangian.worth(start, prices)
        unused = np.where(lagrangian.broken(start), np.inf, prices * lagrangian.slack(start))
        losses = np.array([given_up[items].sum() + unused[limits].sum() for items, limits in blocks])
        enough = np.array([self.rule.for_part(lagrangian.stakes[items].sum(), 1).enough(0) for items, _ in blocks])
        if self.rule.in_total and self.plan:  # the blocks that lose least may keep half of the gap between them
            half = self.rule.enough(self.profit) / 2
            order = np.argsort(losses, kind="stable")
            enough = np.maximum(enough, losses * half / self.loss)
            enough[order[np.cumsum(losses[order]) <= half]] = np.inf
        pressed = (prices > 0) | lagrangian.broken(best)
        every = map(Standing, blocks, losses.tolist(), enough.tolist())
        return [each for each in every if pressed[each.block.limits].any() or not spanned]

    def _search_block(self, standing: Standing, paid: Lagrangian, levels: Array, share: float) -> None:
        """A search of its own, with this share of the work that is left. It changes the block's `levels`."""
        items, limits = standing.block
        prices = self.dual.prices[limits]
        own = paid.take(items).under(limits)
        response = own.outcome(self.dual.response.levels[items])
        bound = float(response.profit.sum() + prices @ own.slack(response))
        rule = self.rule.for_part(float(own.stakes.sum()), share).content_with(standing.enough)
        search = Search(own, DualSolution(prices, response, bound, self.dual.levels[items]), rule, levels[items])
        search.least_loss = standing.least_loss
        search.improve()
        standing.least_loss = search.least_loss
        if search.plan:
            levels[items] = search.plan.levels
        self.rule.renew()

    def _again(self, outcome: Outcome, free: Array) -> None:
        """Plan these items again at their own prices and scale, with the others held."""
        if not 0 < free.size < self.lagrangian.stakes.size or self.lagrangian.deadline.passed:
            return
        rest = self.lagrangian.holding(outcome, free)
        with suppress(InfeasibleError, NotConverged):
            rule = self.rule.for_part(float(rest.stakes.sum()), 1)
            search = Search(rest, whole_dual(rest, rule.effort.mip_gap), rule, outcome.levels[free])
            search.improve()
            if search.plan is not None:
                self._keep(self._changed(outcome, free, search.plan.levels))

    def _small_items(self) -> None:
        """A gap on total profit cannot see small items, so they get what the large ones have left."""
        stakes = self.lagrangian.stakes
        small = next((share for most, share in _SMALL.items() if stakes.size <= most), 0)
        if self.plan is not None and self.loss > 0 and (free := np.flatnonzero(stakes < small * stakes.max())).size:
            self._again(self.plan, free)
            self._cut_short |= self.rule.effort.deadline.passed and self.gap > self.rule.for_part(
                stakes.min(), 1
            ).enough(0)
