"""The stopping rule of the search for whole orders: a gap, a budget of work, and a test for stalling.

Work is counted as nodes × columns of HiGHS's programs, so it is the same on any machine. With a time limit, the search
goes on until the gap closes or the time is up.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from dcopt.solving.effort import Effort

BUDGET = 20e6  # about a minute
_STALLED = 5e6  # without the gap halving
CLOSE = 1e-4  # a gap that is worth little to a shop
_STALLED_WHEN_CLOSE = 1e6  # what is spent on halving that


@dataclass
class StoppingRule:
    """`yardstick` gives, from a profit, the money of which the gap is a share."""

    effort: Effort
    yardstick: Callable[[float], float]
    budget: float
    whole: StoppingRule | None = None  # of the search that this one is a part of
    in_total: bool = False  # whether only the total gap counts, and not that of small items on their own stakes
    _record: float = math.inf  # the gap when it last halved
    _since: float = 0.0  # the work since then

    def enough(self, profit: float) -> float:
        """The gap, in money, at which a plan with this profit counts as optimal."""
        return self.effort.mip_gap * self.yardstick(profit)

    def record(self, gap: float, profit: float) -> None:
        if (share := gap / self.yardstick(profit)) < self._record / 2:
            self._record = share
            self._since = 0.0

    def renew(self) -> None:
        """Count work on a part as progress, since that shows only at the end; unless the gap is small already."""
        self._since *= self._record <= CLOSE

    def spend(self, work: float) -> None:
        self.budget -= work
        self._since += work
        if self.whole:
            self.whole.spend(work)

    @property
    def allowance(self) -> float:
        """The work that is left. Zero or less means stop."""
        if self.effort.deadline.passed:
            return 0.0
        if self.effort.deadline.given and self._record > self.effort.mip_gap:
            return math.inf
        stalled = _STALLED_WHEN_CLOSE if self._record <= CLOSE else _STALLED
        return min(self.budget, stalled - self._since if math.isfinite(self._record) else math.inf)

    @property
    def step_allowance(self) -> float:
        """The same for a step that has begun, which gets a fair chance."""
        return max(self.allowance, _STALLED_WHEN_CLOSE)

    def content_with(self, gap: float) -> StoppingRule:
        """The same rule, for which this gap in money is enough too."""
        return replace(self, yardstick=lambda profit: max(self.yardstick(profit), gap / self.effort.mip_gap))

    def for_side(self) -> StoppingRule:
        """The rule for one side of a branch, whose gap is not that of the whole."""
        return replace(self, whole=self)

    def for_part(self, stake: float, share: float) -> StoppingRule:
        """The rule for some items on their own scale, with this share of what is left."""
        effort = replace(self.effort, deadline=self.effort.deadline.share(share))
        # Profit is as a rule well above a tenth of the stake.
        return StoppingRule(
            effort, lambda _: stake / 10, share * max(self.budget, _STALLED), self, self.in_total, self._record
        )
