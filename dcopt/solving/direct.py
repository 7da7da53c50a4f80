"""Kelley's cutting planes straight in HiGHS, for export and diagnosis, which need no modelling language."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from dcopt.common.clock import Deadline
from dcopt.common.tolerances import SNAP
from dcopt.common.values import Array
from dcopt.errors import SolverError
from dcopt.model.rows import CORE
from dcopt.plans.solution import Stop
from dcopt.program.matrix_form import MatrixForm
from dcopt.program.program import Program
from dcopt.solving.effort import MOST_ROUNDS, Unfinished, most_nodes
from dcopt.solving.general.solvers import SOLVERS


def highs_optimum(program: Program, gains: Mapping[str, Array], deadline: Deadline) -> Array:
    """The levels that maximise these gains. The program keeps the tangents that this adds."""
    width = program.size.size
    options = {**SOLVERS["highs"].options, "mip_rel_gap": SNAP, "mip_max_nodes": most_nodes(width)}
    for _ in range(MOST_ROUNDS):
        found = MatrixForm.of(program, gains).minimum(deadline, **options)
        if found.stop is not Stop.CONVERGED or found.values is None:
            raise Unfinished("highs", found.stop)
        real = {
            name: program.origin[name] + found.values[at * width : (at + 1) * width] * program.variables[name].unit
            for at, name in enumerate((*CORE, *program.problem.moves))
        }
        if not program.tighten(real["level"], real["shortage"], real, limited_only="shortage" not in gains):
            return np.reshape(real["level"], program.problem.model.shape)
    raise SolverError(f"highs did not converge in {MOST_ROUNDS} rounds.")
