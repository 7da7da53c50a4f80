"""The search for a plan in whole lots, and for the proof of its gap.

Each item's best whole order at the dual prices gives a bound on profit. A rounded plan comes first. Then HiGHS chooses
anew for a core of items near a tie. The core is widened until the gap closes, or it has all items that could close it.
"""

from __future__ import annotations

import logging
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dcopt.common.values import Array
from dcopt.errors import InfeasibleError
from dcopt.solving.general.refinement import OutOfTime
from dcopt.solving.native.items import Unsettled, in_any_channel
from dcopt.solving.native.market import Market, Outcome, Settlement
from dcopt.solving.native.prices import settle
from dcopt.solving.native.whole.blocks import blocks_of
from dcopt.solving.native.whole.choices import Choices
from dcopt.solving.native.whole.core import Core
from dcopt.solving.native.whole.patience import Patience
from dcopt.solving.native.whole.steps import nearest, walk

log = logging.getLogger("dcopt")
_FIRST_CORE, _WALKERS, _NODES = 24, 500, 300
# Among up to so many items, those below this share of the largest stake are planned again, with the others held.
_SMALL = {50: 0.03, 1000: 1e-3}


class WholePlan(NamedTuple):
    """Levels that keep every limit, and how much more any such levels could earn."""

    levels: Array
    shortfall: float
    settled: Settlement
    loss: float  # against the bound that the prices give
    hurried: bool  # time ran out on small items, which the shortfall may hide


def whole_plan(market: Market, patience: Patience, before: WholePlan | None = None) -> WholePlan:
    """The best plan in whole lots that patience allows. The one `before` was under lower ceilings."""
    if before and _still_best(market, before.settled):
        search = _Search(market, settled := before.settled, patience, overall=True)
        search.resume(before.levels)
    else:
        search = _Search(market, settled := _settled(market, patience), patience, overall=True)
        search.plan = market.outcome(before.levels) if before else None
        search.run()
    if search.plan is not None:
        return WholePlan(search.plan.levels, search.shortfall, settled, search.loss, search.hurried)
    if np.isfinite(search.least_loss):
        raise OutOfTime("native")
    raise InfeasibleError("no whole orders meet the shared limits.")


def _still_best(market: Market, settled: Settlement) -> bool:
    """Whether no item has a better response to these prices, so that their bound holds."""
    now, then = (market.worth(each, settled.prices) for each in (market.respond(settled.prices), settled.response))
    return bool(np.all(now - then <= 1e-12 * (market.stakes + np.abs(then))))


def _settled(market: Market, patience: Patience) -> Settlement:
    return settle(market, float(np.clip(patience.gap / 100, 1e-10, 1e-7)))


class _Search:
    """`plan` is the best so far. No plan loses less than `least_loss` against the bound."""

    def __init__(self, market: Market, settled: Settlement, patience: Patience, *, overall: bool = False) -> None:
        self.market, self.prices, self.best, self.mixed = market, settled.prices, settled.response, settled.levels
        self.bound, self.patience, self._overall = settled.bound, patience, overall
        self.choices = Choices(market.items, market.priced(self.prices), self.best.levels)
        self.plan: Outcome | None = None
        self.hurried = False
        self.least_loss, self._visited = 0.0, [self.best.levels, self.mixed]

    @property
    def loss(self) -> float:
        return np.inf if self.plan is None else self.bound - float(self.plan.profit.sum())

    @property
    def shortfall(self) -> float:
        return max(self.loss - self.least_loss, 0.0) if self.plan else np.inf

    @property
    def enough(self) -> float:
        if self._overall:
            return self.patience.enough(self.bound if self.plan is None else float(self.plan.profit.sum()))
        return self.patience.enough_for(float(self.market.stakes.sum()))

    @property
    def open(self) -> bool:
        """Whether there is reason and time to go on."""
        if self._overall and self.plan:
            self.patience.note(self.shortfall, float(self.plan.profit.sum()))
            log.info("choosing whole orders: at most %.4g short of the optimum", self.shortfall)
        return self.shortfall > self.enough and np.isfinite(self.least_loss) and self.patience.seconds() > 0

    @cached_property
    def _next_loss(self) -> Array:
        return self.choices.next_loss()

    def run(self) -> None:
        if not self.prices.any() and not self.market.broken(self.best).any():
            self.plan = self.best
            return
        self._try(self.mixed)
        self.patience = self.patience if self._overall else self.patience.renewed()
        self._prove()
        self._small_items()

    def resume(self, levels: Array) -> None:
        """Go on from the levels of a finished search, whose small items need no more work unless the plan changes."""
        self.plan = start = self.market.outcome(levels)
        self._visited.append(levels)
        self._prove()
        if not np.array_equal(self.plan.levels, start.levels):
            self._small_items()

    def _prove(self) -> None:
        if len(blocks := blocks_of(self.market)) > 1 or (blocks and blocks[0][0].size < self.market.stakes.size):
            self._by_blocks(blocks)
        self._by_cores()

    def _keep(self, outcome: Outcome) -> None:
        feasible = not self.market.broken(outcome).any() and self.market.items.allow(outcome.levels).all()
        if feasible and (self.plan is None or outcome.profit.sum() >= self.plan.profit.sum()):
            self.plan = outcome

    def _try(self, levels: Array) -> None:
        """Round these levels, mend and fill greedily, solve for any that come in fractions, and keep the best."""
        market, levels = self.market, nearest(self.market.items, levels)
        levels = np.where(market.items.allow(levels)[:, None], levels, self.best.levels)
        outcome = market.outcome(levels)
        fractional = self.choices.fractional().any()
        if fractional:
            self._keep(self._in_fractions(outcome))
        for count in (_WALKERS + 20 * self.prices.size, len(levels)):
            free = _lowest(np.where(in_any_channel(levels != self.best.levels), -1, self._next_loss), count)
            levels = levels.copy()
            levels[free] = walk(market.holding(outcome, free), outcome.take(free), self.prices).levels
            outcome = market.outcome(levels)
            if count >= len(levels) or not market.broken(outcome).any():
                break
        self._keep(self._in_fractions(outcome) if fractional else outcome)

    def _in_fractions(self, outcome: Outcome) -> Outcome:
        """The optimum with the packs, and the choices to order or not, as they are."""
        free = np.flatnonzero(self.choices.fractional())
        market, at = self.market.holding(outcome, free), outcome.levels[free]
        items, lots = market.items, market.items.lots
        assert lots is not None
        held = (lots.pack > 0) | ((lots.minimum > 0) & (at <= lots.on_hand))
        low = np.where(held, at, np.maximum(items.low, lots.on_hand + lots.minimum))
        levels = outcome.levels.copy()
        with suppress(InfeasibleError, Unsettled):
            items = replace(items, low=low, high=np.where(held, at, items.high), lots=None)
            levels[free] = settle(replace(market, items=items)).levels
        return self.market.outcome(levels)

    def _by_cores(self) -> None:
        size, fractional, split = (
            _FIRST_CORE + 3 * int(np.count_nonzero(self.prices)),
            self.choices.fractional(),
            self._split(),
        )
        while self.open:
            near = np.flatnonzero((self._next_loss < self.loss) & ~fractional)
            if max(near.size, fractional.sum()) <= 2 * size:
                break
            moved = (
                np.flatnonzero(in_any_channel(self.plan.levels != self.best.levels) & ~fractional)
                if self.plan
                else near[:0]
            )
            ranged = np.union1d(split, np.flatnonzero(fractional)[_lowest(-self.market.stakes[fractional], size // 2)])
            listed = np.setdiff1d(np.union1d(near[_lowest(self._next_loss[near], size)], moved), ranged)
            self._choose(listed, ranged, complete=False)
            size *= 2
        while self.open:
            before = self.shortfall
            core = np.flatnonzero(self.choices.loss_beyond(0) < self.loss)
            far = self.choices.take(core).unlisted_loss() < self.loss
            if not self._choose(core[~far], core[far], complete=True) or not far.any():
                break
            if (
                self.shortfall > 0.999 * before
                and np.array_equal(self._visited[-1], self._visited[-2])
                and np.isfinite(before)
            ):
                break

    def _split(self) -> Array:
        """The items whose share in the mix lies more than a pack from their best response."""
        lots = self.market.items.lots
        assert lots is not None
        return np.flatnonzero(
            in_any_channel(np.abs(self.mixed - self.best.levels) > lots.pack + 1e-4 * self.market.items.size)
        )

    def _choose(self, listed: Array, ranged: Array, *, complete: bool) -> bool:
        """Let HiGHS choose for these items, and say whether it finished. A `complete` core proves a bound."""
        loss = self.loss
        unit = loss if self.plan else 1e-3 * float(self.market.stakes.sum())
        core = Core(self.market, self.best, self.prices, unit)
        core.offer_options(self.choices.options(self.market, listed, loss))
        core.offer_ranges(self.choices.ranges(ranged, loss, np.array(self._visited)))
        options = {
            "mip_abs_gap": self.enough / 3 / unit,
            "objective_target": (self.least_loss + 0.99 * self.enough) / unit,
        }
        options |= {"objective_bound": 1.0} if self.plan else {}
        options |= {} if complete else {"mip_max_nodes": _NODES}
        choice = core.solve(self.patience.seconds_for_a_step(), proving=complete, **options)
        if complete:
            self.least_loss = max(self.least_loss, min(choice.least_loss, loss))
        if choice.levels is not None:
            before = self.plan
            self._try(choice.levels)
            self._visited += [self.plan.levels] if self.plan is not None and self.plan is not before else []
            self._visited += [choice.levels]
        return choice.finished or choice.levels is not None

    def _by_blocks(self, blocks: list[tuple[Array, Array]]) -> None:
        """Solve each block with the limits that span it paid for. Their losses add up to a bound for the whole."""
        market, least = self.market, 0.0
        start = self.plan or market.outcome(nearest(market.items, self.mixed))
        levels, spanning = start.levels.copy(), self.prices.copy()
        spanning[np.concatenate([limits for _, limits in blocks])] = 0
        paid = replace(market, gains=market.priced(spanning))
        unpriced, broken = np.ones(len(levels), bool), market.broken(self.best)
        given_up = market.worth(self.best, self.prices) - market.worth(start, self.prices)
        unused = self.prices * market.slack(start)
        for done, (items, limits) in enumerate(blocks):
            unpriced[items] = not self.prices[limits].any()
            if self.patience.seconds() <= 0 or (unpriced[items[0]] and not broken[limits].any() and spanning.any()):
                continue
            lost = given_up[items].sum() + unused[limits].sum()
            if self.plan and lost <= self.patience.enough_for(float(market.stakes[items].sum())):
                continue
            own = paid.take(items).under(limits)
            best = own.outcome(self.best.levels[items])
            bound = float(best.profit.sum() + self.prices[limits] @ own.slack(best))
            search = _Search(
                own,
                Settlement(self.prices[limits], best, bound, self.mixed[items]),
                self.patience.portion(4 / (len(blocks) - done + 3)),
            )
            search._keep(own.outcome(levels[items]))
            search.run()
            least += search.least_loss
            levels[items] = search.plan.levels if search.plan else levels[items]
            if self._overall:
                self.patience.note(self.shortfall, self.bound, busy=True)
        self.least_loss = max(self.least_loss, least)
        self._keep(outcome := market.outcome(levels))
        if np.isfinite(least) and (spanning.any() or market.broken(outcome).any()):
            self._again(outcome, np.flatnonzero(unpriced))
            self._try(levels)

    def _again(self, outcome: Outcome, free: Array) -> None:
        """Plan these items again at their own prices and scale, with the others held."""
        if not 0 < free.size < self.market.stakes.size:
            return
        market = replace(self.market.holding(outcome, free), deadline=self.patience.last_moment)
        with suppress(InfeasibleError, Unsettled):
            search = _Search(market, _settled(market, self.patience), self.patience)
            search._keep(outcome.take(free))
            search.run()
            if search.plan is not None:
                levels = outcome.levels.copy()
                levels[free] = search.plan.levels
                self._keep(self.market.outcome(levels))

    def _small_items(self) -> None:
        """A gap on total profit cannot see small items, so they get what the large ones have left."""
        stakes = self.market.stakes
        small = next((share for most, share in _SMALL.items() if stakes.size <= most), 0)
        if self.plan is not None and self.loss > 0 and (free := np.flatnonzero(stakes < small * stakes.max())).size:
            self._again(self.plan, free)
            self.hurried = self.patience.expired and self.shortfall > self.patience.enough_for(float(stakes.min()))


def _lowest(values: Array, count: int) -> Array:
    """The places of the lowest values, in order of place."""
    return np.sort(np.argpartition(values, count)[:count]) if count < values.size else np.arange(values.size)
