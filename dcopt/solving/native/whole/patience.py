"""When the search for a whole plan stops."""

from __future__ import annotations

import copy
import time
from collections.abc import Callable

from dcopt.solving.general.refinement import Effort

# With no time limit given, the search also stops when the gap has not halved for so many seconds.
_STALLED, _STALLED_WHEN_CLOSE, _CLOSE = 10.0, 2.0, 1e-4
_GRACE = 1.0  # seconds past the time limit, in which small items may still be priced and rounded


class Patience:
    """The gap that is good enough, and the time that is left. `share` gives what one unit of money is of a profit."""

    def __init__(self, effort: Effort, share: Callable[[float], float], spent: float = 0.0) -> None:
        self.gap, self._share, self._given = effort.mip_gap, share, effort.time_limit is not None
        self._since, self._record = time.monotonic(), float("inf")
        self._deadline = self._since + effort.seconds(integer=True) - spent

    def enough(self, profit: float) -> float:
        """The shortfall, in money, at which a plan with this profit counts as optimal."""
        return self.gap / self._share(profit)

    def enough_for(self, stake: float) -> float:
        """The same for a part of the plan, on its own scale. Profit is as a rule well above a tenth of the stake."""
        return self.gap * stake / 10

    def note(self, shortfall: float, profit: float, *, busy: bool = False) -> None:
        """Record the whole plan's progress. Work on blocks is `busy`: it gains, but shows only at the end."""
        gap = shortfall * self._share(profit)
        if gap < self._record / 2 or (busy and gap > _CLOSE):
            self._since, self._record = time.monotonic(), min(gap, self._record)

    def seconds(self) -> float:
        """The time left. Zero or less means stop."""
        end = self._deadline
        if self._record < float("inf") and not (self._given and self._record > self.gap):
            end = min(end, self._since + (_STALLED_WHEN_CLOSE if self._record <= _CLOSE else _STALLED))
        return end - time.monotonic()

    def seconds_for_a_step(self) -> float:
        """The same for a step that has begun, which gets a fair chance while the time limit allows."""
        return min(max(self.seconds(), _STALLED_WHEN_CLOSE), self._deadline - time.monotonic())

    @property
    def expired(self) -> bool:
        return time.monotonic() >= self._deadline

    @property
    def last_moment(self) -> float:
        """When even the work on small items ends."""
        return self._deadline + _GRACE

    def portion(self, share: float) -> Patience:
        """The same, with this share of the time that is left."""
        part = copy.copy(self)
        part._deadline = time.monotonic() + share * (self._deadline - time.monotonic())
        return part

    def renewed(self) -> Patience:
        """The same, as if the gap had just halved."""
        again = copy.copy(self)
        again._since = time.monotonic()
        return again

    def status(self, shortfall: float, profit: float) -> str:
        if shortfall <= self.enough(profit):
            return "optimal"
        return "time_limit" if self.expired else "feasible"
