"""The one place that reads the clock. Only a `Deadline` can change a result, and only if it is given a limit."""

from __future__ import annotations

import math
import time
from dataclasses import dataclass

from dcopt.common.values import number
from dcopt.errors import InputError

_MOMENT = 1e-3  # seconds; solvers take a time limit of zero for none, or refuse it


class Stopwatch:
    """Seconds since it was made, for reports and for progress."""

    def __init__(self) -> None:
        self._start = time.monotonic()

    @property
    def seconds(self) -> float:
        return time.monotonic() - self._start


@dataclass(frozen=True)
class Deadline:
    """The moment at which a user's `time_limit` ends. By default there is none."""

    end: float = math.inf

    @classmethod
    def after(cls, time_limit: float | None) -> Deadline:
        """The deadline that is this many seconds from now."""
        if time_limit is None:
            return cls()
        if number("time_limit", time_limit) <= 0:
            raise InputError(f"time_limit must be above 0 seconds, not {time_limit}.")
        return cls(time.monotonic() + time_limit)

    @property
    def given(self) -> bool:
        return math.isfinite(self.end)

    @property
    def passed(self) -> bool:
        return self.given and time.monotonic() >= self.end

    @property
    def time_limit(self) -> float | None:
        """The seconds that are left, to pass on as a time limit."""
        return max(self.end - time.monotonic(), _MOMENT) if self.given else None

    def extended(self, seconds: float) -> Deadline:
        return Deadline(self.end + seconds)

    def share(self, share: float) -> Deadline:
        """The deadline of a step that may take this share of the time that is left."""
        return Deadline(self.end - (1 - share) * max(self.end - time.monotonic(), 0)) if self.given else self


NEVER = Deadline()
