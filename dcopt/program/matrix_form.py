"""A mixed-integer program as one matrix, and its solution by HiGHS with no modelling language."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dcopt.common.clock import Deadline
from dcopt.common.lazy import sparse
from dcopt.common.values import Array
from dcopt.errors import InfeasibleError, SolverError, UnboundedError
from dcopt.model.rows import Matrix
from dcopt.plans.solution import Stop
from dcopt.program.program import Program


class Found(NamedTuple):
    """The best solution seen, if any, and a value that no solution falls below."""

    values: Array | None
    bound: float
    stop: Stop
    nodes: int


@dataclass(frozen=True, eq=False)
class MatrixForm:
    """Minimise `cost` · x. `columns` and `rows` are each a lower and an upper bound, on x and on `matrix` @ x."""

    cost: Array
    columns: Array
    integer: Array
    matrix: Matrix
    rows: Array

    @classmethod
    def of(cls, program: Program, gains: Mapping[str, Array], *, real: bool = False) -> MatrixForm:
        """The program's variables side by side, in their order. They are in solver units, unless `real`."""
        variables = program.variables.values()
        widths = [each.unit.size for each in variables]
        unit = 1.0 if real else np.concatenate([each.unit for each in variables])
        origin = 0.0 if real else np.concatenate(list(program.origin.values()))
        every = [(rows.terms, rows.bound) if real else program.scaled(rows)[:2] for rows in program.rows]
        blocks = [
            [terms.get(each.name, sparse.csr_array((bound.size, each.unit.size))) for each in variables]
            for terms, bound in every
        ]
        bound = np.concatenate([bound for _, bound in every])
        equal = np.repeat([rows.equal for rows in program.rows], [rows.bound.size for rows in program.rows])
        return cls(
            -unit * np.concatenate([gains.get(each.name, 0 * each.unit) for each in variables]),
            (np.repeat([[each.lower, each.upper] for each in variables], widths, axis=0).T - origin) / unit,
            np.repeat([each.integer for each in variables], widths),
            sparse.block_array(blocks, format="csr"),
            np.array([bound, np.where(equal, bound, np.inf)]),
        )

    def minimum(self, deadline: Deadline, **options: object) -> Found:
        """One run of HiGHS, with these options. Raises InfeasibleError or UnboundedError if there is no minimum."""
        import highspy

        highs = highspy.Highs()
        for option, value in {"output_flag": False, "time_limit": deadline.time_limit or math.inf, **options}.items():
            highs.setOptionValue(option, value)
        width = self.cost.size
        matrix = self.matrix
        highs.addCols(width, self.cost, *self.columns, 0, np.zeros(width, np.int32), np.empty(0, np.int32), np.empty(0))
        highs.changeColsIntegrality(width, np.arange(width, dtype=np.int32), self.integer.astype(np.uint8))
        highs.addRows(matrix.shape[0], *self.rows, matrix.nnz, matrix.indptr[:-1], matrix.indices, matrix.data)
        highs.run()

        status = highs.getModelStatus().name
        if status == "kUnboundedOrInfeasible" and self.cost.any():  # with no objective, it can only be the second
            replace(self, cost=0 * self.cost).minimum(deadline, **options)
            status = "kUnbounded"
        if status == "kUnbounded":
            raise UnboundedError("highs reports that the problem is unbounded.")
        if status in ("kInfeasible", "kUnboundedOrInfeasible", "kObjectiveBound"):
            raise InfeasibleError("highs reports that the problem is infeasible.")
        if status not in HIGHS_STOPS:
            raise SolverError(f"highs failed: {highs.modelStatusToString(highs.getModelStatus())}.")
        info = highs.getInfo()
        feasible = info.primal_solution_status == highspy.SolutionStatus.kSolutionStatusFeasible
        values = np.array(highs.getSolution().col_value) if feasible else None
        if self.integer.any():
            return Found(values, info.mip_dual_bound, HIGHS_STOPS[status], info.mip_node_count)
        return Found(
            values, info.objective_function_value if status == "kOptimal" else -math.inf, HIGHS_STOPS[status], 0
        )


HIGHS_STOPS = {
    "kOptimal": Stop.CONVERGED,
    "kObjectiveTarget": Stop.CONVERGED,
    "kSolutionLimit": Stop.GAVE_UP,  # which is how it reports a limit on nodes
    "kTimeLimit": Stop.TIME_LIMIT,
}
