"""`refine`: the exact optimum of a user's own cvxpy problem or Pyomo model."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, overload

from dcopt.errors import InfeasibleError, InputError
from dcopt.plans.plan import Plan
from dcopt.plans.review import conclude
from dcopt.solving.diagnosis import diagnose
from dcopt.solving.general.refinement import Effort, Session, run_to_optimum
from dcopt.solving.general.solvers import find

if TYPE_CHECKING:
    from dcopt.cvxpy import Part


@overload
def refine(
    problem: Any,
    parts: Sequence[Any],
    *,
    solver: str | None = ...,
    time_limit: float | None = ...,
    mip_gap: float = ...,
) -> list[Plan]: ...
@overload
def refine(
    problem: Any,
    parts: Part | object,
    *,
    solver: str | None = ...,
    time_limit: float | None = ...,
    mip_gap: float = ...,
) -> Plan: ...
def refine(
    problem: Any,
    parts: Any,
    *,
    solver: str | None = None,
    time_limit: float | None = None,
    mip_gap: float = 1e-6,
) -> Plan | list[Plan]:
    """Solve your cvxpy problem or Pyomo model, adding cuts until its stock parts are exact.

    `parts` is what `formulate` returned, or a list of those, and you get a plan for each. Your own
    variables hold their optimal values afterwards.

    >>> import cvxpy as cp, dcopt
    >>> part = dcopt.cvxpy.formulate(dcopt.paper_model(), cuts=8)
    >>> refine(cp.Problem(cp.Maximize(part.profit), part.constraints), part).levels.round()
    array([[593., 389.]])
    """
    several = isinstance(parts, list | tuple)
    listed = list(parts) if several else [parts]
    session = _session(problem, listed, solver, Effort(time_limit, mip_gap))
    try:
        solutions = run_to_optimum(session)
    except InfeasibleError as error:
        for part in session.parts:
            if explanation := diagnose(part.program.problem):
                raise explanation from None
        raise InfeasibleError(
            f"{error} The stock model alone is feasible, so look at the constraints that you added."
        ) from None
    plans = [
        conclude(part.program.problem, solution, part.route(session.solver.name))
        for part, solution in zip(session.parts, solutions, strict=True)
    ]
    return plans if several else plans[0]


def _session(problem: Any, parts: list[Any], solver: str | None, effort: Effort) -> Session:
    if hasattr(problem, "is_dcp"):
        from dcopt.cvxpy import Part
        from dcopt.solving.general.via_cvxpy import CvxpySession

        if parts and all(isinstance(part, Part) for part in parts):
            return CvxpySession(problem, parts, find(solver, "cvxpy")[0] if solver else None, effort)
    if hasattr(problem, "component_data_objects"):
        from dcopt.pyomo import StockBlock
        from dcopt.solving.general.via_pyomo import PyomoSession

        if parts and all(isinstance(part, StockBlock) for part in parts):
            return PyomoSession(problem, parts, find(solver, "pyomo")[0] if solver else None, effort)
    raise InputError(
        "refine takes a cvxpy Problem and parts from dcopt.cvxpy.formulate, or a Pyomo model and blocks "
        "from dcopt.pyomo.formulate."
    )
