"""An integer program in HiGHS, set up so that its bound can be trusted where laptops share a row with screws."""

from __future__ import annotations

import time
from dataclasses import dataclass
from typing import NamedTuple

import highspy
import numpy as np
from scipy import sparse

from dcopt.common.values import Array
from dcopt.solving.general.via_highs import Status, quiet_highs

_OPTIONS = {
    "mip_rel_gap": 0.0,
    "mip_feasibility_tolerance": 1e-9,
    "dual_feasibility_tolerance": 1e-10,  # a smaller cost counts as none, however many packs it applies to
}
# HiGHS drops entries below its `small_matrix_value` of 1e-9. That is also the epsilon of its search, whose proofs go
# wrong if it is lowered. So a row with such entries is magnified instead.
_LEAST_ENTRY, _MOST_MAGNIFIED = 1e-8, 1e3
_SECOND_SEARCH = 0.1  # seconds, unless the first one took longer


class Found(NamedTuple):
    """The best solution seen, if any, and a value that no solution falls below."""

    values: Array | None
    bound: float
    finished: bool


@dataclass(frozen=True, eq=False)
class IntegerProgram:
    """Minimise `cost`, which is never negative in total. No row has an entry above 1."""

    cost: Array
    columns: Array  # lower, upper
    whole: Array
    matrix: sparse.csr_array
    rows: Array  # lower, upper

    def minimum(self, seconds: float, **options: object) -> Found:
        """One search. `options` go to HiGHS."""
        width, matrix, lengths = self.cost.size, self.matrix, np.diff(self.matrix.indptr)
        least = np.ones(lengths.size)
        np.minimum.at(least, np.repeat(np.arange(lengths.size), lengths), np.abs(matrix.data))
        factor = _LEAST_ENTRY / np.clip(least, _LEAST_ENTRY / _MOST_MAGNIFIED, _LEAST_ENTRY)
        entries = matrix.data * np.repeat(factor, lengths)

        highs = quiet_highs(time_limit=max(seconds, 1e-3), **_OPTIONS, **options)
        highs.addCols(width, self.cost, *self.columns, 0, np.zeros(width, np.int32), np.empty(0, np.int32), np.empty(0))
        highs.changeColsIntegrality(width, np.arange(width, dtype=np.int32), self.whole.astype(np.uint8))
        highs.addRows(lengths.size, *self.rows * factor, matrix.nnz, matrix.indptr[:-1], matrix.indices, entries)
        highs.run()
        status, info = highs.getModelStatus(), highs.getInfo()
        if status in (Status.kInfeasible, Status.kObjectiveBound):
            return Found(None, np.inf, True)
        finished = status == Status.kOptimal
        bound = info.mip_dual_bound if self.whole.any() else info.objective_function_value * finished
        stopped = finished or status in (Status.kTimeLimit, Status.kSolutionLimit, Status.kObjectiveTarget)
        feasible = info.primal_solution_status == highspy.SolutionStatus.kSolutionStatusFeasible
        values = np.array(highs.getSolution().col_value) if feasible else None
        return Found(values, max(bound, 0.0) if stopped else 0.0, finished)

    def checked_minimum(self, seconds: float, **options: float) -> Found:
        """The same, unless a second search, without presolve, beats the first one's bound. The two seldom err alike."""
        start = time.monotonic()
        first = self.minimum(seconds, **options)
        spent = time.monotonic() - start
        beaten = min(first.bound, options.get("objective_bound", np.inf)) - options["mip_abs_gap"]
        if beaten <= 0 or spent >= seconds:
            return first
        seconds = min(seconds - spent, max(spent, _SECOND_SEARCH))
        second = self.minimum(seconds, **options | {"objective_bound": beaten, "presolve": "off"})
        return second if second.values is not None and self.cost @ second.values < beaten else first
