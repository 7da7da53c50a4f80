"""`refine`: the exact optimum of a user's own cvxpy problem or Pyomo model."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, overload

from dcopt.errors import InfeasibleError, InputError, UnboundedError
from dcopt.plans.check import conclude
from dcopt.plans.plan import Plan
from dcopt.solving.diagnosis import diagnose
from dcopt.solving.general.modelled import ModelledSession
from dcopt.solving.general.refinement import Effort
from dcopt.solving.general.solvers import find, wrap
from dcopt.solving.options import effort_of, narrated

if TYPE_CHECKING:
    from dcopt.cvxpy import Part


@overload
def refine(
    problem: Any,
    parts: Sequence[Any],
    *,
    solver: Any = ...,
    time_limit: float | None = ...,
    mip_gap: float = ...,
    solver_options: Mapping[str, Any] | None = ...,
    verbose: bool = ...,
) -> list[Plan]: ...
@overload
def refine(
    problem: Any,
    parts: Part | object,
    *,
    solver: Any = ...,
    time_limit: float | None = ...,
    mip_gap: float = ...,
    solver_options: Mapping[str, Any] | None = ...,
    verbose: bool = ...,
) -> Plan: ...
def refine(
    problem: Any,
    parts: Any,
    *,
    solver: Any = None,
    time_limit: float | None = None,
    mip_gap: float = 1e-6,
    solver_options: Mapping[str, Any] | None = None,
    verbose: bool = False,
) -> Plan | list[Plan]:
    """Solve your cvxpy problem or Pyomo model, adding cuts until its stock parts are exact.

    `parts` is what `formulate` returned, or a list of those, and you get a plan for each. Your own
    variables hold their optimal values afterwards. `solver` is a name, or for Pyomo also a solver object.

    >>> import cvxpy as cp, dcopt
    >>> part = dcopt.cvxpy.formulate(dcopt.paper_model(), cuts=8)
    >>> refine(cp.Problem(cp.Maximize(part.profit), part.constraints), part).levels.round()
    array([[593., 389.]])
    """
    listed = list(parts) if isinstance(parts, list | tuple) else [parts]
    session, status = _session(problem, listed, solver, effort_of(time_limit, mip_gap, solver_options, verbose)), None
    try:
        with narrated(verbose):
            plans = _plans(session, problem)
        status = next((plan.status for plan in plans if plan.status != "optimal"), "optimal")
    except InfeasibleError as error:
        status = "infeasible"
        for part in session.parts:
            if explanation := diagnose(part.program.problem):
                raise explanation from None
        raise InfeasibleError(
            f"{error} The stock model alone is feasible, so look at the constraints that you added."
        ) from None
    except UnboundedError as error:
        status = "unbounded"
        raise UnboundedError(f"{error} A reward on shortage is unbounded too, and not valid.") from None
    finally:
        session.close(status)
    indexed = hasattr(parts, "is_indexed") and parts.is_indexed()
    return plans if indexed or isinstance(parts, list | tuple) else plans[0]


def _plans(session: Any, problem: Any) -> list[Plan]:
    if session.parts[0].backend == "cvxpy":
        from dcopt.solving.general.rewritten.in_cvxpy import CvxpyRewriter

        solutions = CvxpyRewriter(session, problem).optimum()
    else:
        from dcopt.solving.general.rewritten.in_pyomo import PyomoRewriter

        solutions = PyomoRewriter(session, problem).optimum()
    return [
        conclude(part.program.problem, solution, part.route(session.solver.name))
        for part, solution in zip(session.parts, solutions, strict=True)
    ]


def _session(problem: Any, parts: list[Any], solver: Any, effort: Effort) -> ModelledSession:
    named = solver is None or isinstance(solver, str)
    if hasattr(problem, "is_dcp"):
        from dcopt.cvxpy import Part
        from dcopt.solving.general.via_cvxpy import CvxpySession

        if not named:
            raise InputError(f"with cvxpy, solver must be a name such as 'highs', not {solver!r}.")
        if parts and all(isinstance(part, Part) for part in parts):
            return CvxpySession(problem, parts, find(solver, "cvxpy")[0] if solver else None, effort)
    if hasattr(problem, "component_data_objects"):
        from dcopt.pyomo.block import formulations_in
        from dcopt.solving.general.via_pyomo import PyomoSession

        if (found := list(map(formulations_in, parts))) and all(found):
            chosen = wrap(solver) if not named else find(solver, "pyomo")[0] if solver else None
            return PyomoSession(problem, [each for members in found for each in members], chosen, effort)
    raise InputError(
        "refine takes a cvxpy Problem and parts from dcopt.cvxpy.formulate, or a Pyomo model and blocks "
        "from dcopt.pyomo.formulate."
    )
