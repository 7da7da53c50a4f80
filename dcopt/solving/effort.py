"""Stopping criteria that all solvers share, and the errors of a search that ends with no plan."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from dcopt.common.clock import NEVER, Deadline
from dcopt.common.tolerances import LEAST_GAP
from dcopt.common.values import number
from dcopt.errors import InputError, SolverError
from dcopt.plans.solution import Stop

MOST_ROUNDS = 100  # of cutting planes; ten or so suffice, since each cuts the error many times over


def most_nodes(rows: int) -> int:
    """What a general solver's branch and bound gets when there is no time limit: some tens of seconds."""
    return max(2_000_000 // (rows + 100), 1)


@dataclass(frozen=True)
class Effort:
    """With no deadline, searches stop by gaps and counts alone, so the same input gives the same plan."""

    deadline: Deadline = NEVER
    mip_gap: float = 1e-6
    solver_options: Mapping[str, Any] = field(default_factory=dict)
    verbose: bool = False
    work: float = 1.0  # the share of its usual budget that the native search for whole orders gets

    @classmethod
    def of(cls, time_limit: float | None, mip_gap: float, options: Mapping[str, Any] | None, verbose: bool) -> Effort:
        """From a user's arguments. The time limit starts now."""
        if options is not None and not (isinstance(options, Mapping) and all(isinstance(key, str) for key in options)):
            raise InputError(f"solver_options must map names to values, as in {{'max_iter': 500}}, not {options!r}.")
        gap = max(number("mip_gap", mip_gap, 0, 1), LEAST_GAP)
        return cls(Deadline.after(time_limit), gap, dict(options or {}), bool(verbose))


class Unfinished(SolverError):
    """A search reached its limit of time or of nodes before it found any plan."""

    def __init__(self, solver: str, stop: Stop) -> None:
        if stop is Stop.TIME_LIMIT:
            super().__init__(f"{solver} reached the time limit before it found a plan. Raise time_limit.")
        else:
            super().__init__(f"{solver} gave up before it found a plan. Give a time_limit, and it goes on until then.")
        self.stop = stop
