"""A program handed straight to HiGHS, for export and diagnosis, which need no modelling language."""

from __future__ import annotations

from contextlib import suppress

import highspy
import numpy as np
from scipy import sparse

from dcopt.common.values import Array
from dcopt.errors import InfeasibleError, SolverError, UnboundedError
from dcopt.model.problem import Problem
from dcopt.model.rows import Matrix, Rows
from dcopt.program.formulation import Formulation
from dcopt.program.program import Program
from dcopt.solving.general.refinement import INTEGER_SECONDS, Effort, OutOfTime, Run, Session, run_to_optimum
from dcopt.solving.general.solvers import SOLVERS

Status = highspy.HighsModelStatus


def quiet_highs(**options: object) -> highspy.Highs:
    """A HiGHS instance that prints nothing."""
    highs = highspy.Highs()
    for option, value in {"output_flag": False, **options}.items():
        highs.setOptionValue(option, value)
    return highs


class HighsPart(Formulation):
    """The program's variables side by side, in their order, so that levels come first."""

    backend = "highs"

    def __init__(self, program: Program, objective: dict[str, Array], *, real: bool = False) -> None:
        """Maximise `objective`, the gain per real unit of each named variable. `real` leaves all unscaled."""
        self._real = real
        self.highs = quiet_highs()
        self._widths = {name: each.unit.size for name, each in program.variables.items()}
        for name, each in program.variables.items():
            first, width = self.highs.getNumCol(), each.unit.size
            columns = np.arange(first, first + width, dtype=np.int32)
            unit = np.ones(width) if real else each.unit
            self.highs.addVars(width, each.lower / unit, each.upper / unit)
            self.highs.changeColsCost(width, columns, objective.get(name, 0.0) * unit)
            if each.integer:
                self.highs.changeColsIntegrality(width, columns, np.ones(width, np.uint8))
        self.highs.changeObjectiveSense(highspy.ObjSense.kMaximize)
        super().__init__(program)

    def add_rows(self, rows: Rows, terms: dict[str, Matrix], bound: Array) -> None:
        if self._real:
            terms, bound = dict(rows.terms), rows.bound
        blocks = [terms.get(name, sparse.csr_array((bound.size, width))) for name, width in self._widths.items()]
        matrix = sparse.hstack(blocks, format="csr")
        upper = bound if rows.equal else np.full(bound.size, np.inf)
        self.highs.addRows(bound.size, bound, upper, matrix.nnz, matrix.indptr[:-1], matrix.indices, matrix.data)

    def values(self, name: str) -> Array:
        first = sum(list(self._widths.values())[: list(self._widths).index(name)])
        return np.array(self.highs.getSolution().col_value[first : first + self._widths[name]])

    def set_shortage(self, values: Array) -> None:
        """Nothing reads them here."""

    def dual_values(self, name: str) -> None:
        return None


class HighsSession(Session):
    """One program in HiGHS. Later rounds start from the basis of the one before."""

    def __init__(self, program: Program, objective: dict[str, Array], effort: Effort) -> None:
        self.part = HighsPart(program, objective)
        self.parts, self.integer = [self.part], program.problem.model.integer
        super().__init__(SOLVERS["highs"], effort)

    def run(self, seconds: float | None) -> Run:
        highs = self.part.highs
        for option, value in {
            **self.solver.options,
            "mip_rel_gap": 1e-7,
            # For a linear program, HiGHS's clock adds up over runs.
            "time_limit": (0 if self.integer else highs.getRunTime()) + (seconds or np.inf),
        }.items():
            highs.setOptionValue(option, value)
        highs.run()
        status = highs.getModelStatus()
        if status == Status.kUnboundedOrInfeasible:
            status = _either(highs)
        if status == Status.kInfeasible:
            raise InfeasibleError("highs reports that the problem is infeasible.")
        if status == Status.kUnbounded:
            raise UnboundedError("highs reports that the problem is unbounded.")
        if status == Status.kTimeLimit:
            raise OutOfTime("highs")
        if status != Status.kOptimal:
            raise SolverError(f"highs failed: {highs.modelStatusToString(status)}.")
        return Run()


def _either(highs: highspy.Highs) -> highspy.HighsModelStatus:
    """Whether a program is unbounded or infeasible. Without its objective, it can only be the second."""
    plain, columns = quiet_highs(time_limit=INTEGER_SECONDS), highs.getNumCol()
    plain.passModel(highs.getModel())
    plain.changeColsCost(columns, np.arange(columns, dtype=np.int32), np.zeros(columns))
    plain.run()
    return Status.kUnbounded if plain.getModelStatus() == Status.kOptimal else plain.getModelStatus()


def standalone(problem: Problem, formulation: str) -> Program:
    """The whole program, with cuts that are exact at the optimum if there is one."""
    program = Program.one_shot(problem, formulation, None) if problem.model.integer else Program(problem, formulation)
    if program.formulation == "cuts":
        session = HighsSession(
            program, {name: gain / program.money for name, gain in program.objective.items()}, Effort()
        )
        with suppress(InfeasibleError, UnboundedError, OutOfTime):  # such a program is worth looking at too
            run_to_optimum(session)
    return program
