"""`refine`: the exact optimum of a user's own cvxpy problem or Pyomo model."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypedDict, Unpack, overload

from dcopt.common.clock import Stopwatch
from dcopt.errors import InfeasibleError, InputError, UnboundedError
from dcopt.plans.check import conclude
from dcopt.plans.plan import Plan
from dcopt.program.program import Program
from dcopt.solving.diagnosis import diagnose, diagnose_session
from dcopt.solving.effort import Effort
from dcopt.solving.general.optimum import optimum
from dcopt.solving.general.session import Session
from dcopt.solving.general.solvers import find, wrap
from dcopt.solving.options import narrated
from dcopt.solving.rough_prices import Reports, reports_of, with_rough_prices

if TYPE_CHECKING:
    from dcopt.cvxpy import Part


class _Keywords(TypedDict, total=False):
    solver: Any
    time_limit: float | None
    mip_gap: float
    solver_options: Mapping[str, Any] | None
    verbose: bool


@overload
def refine(problem: Any, parts: Sequence[Any], **keywords: Unpack[_Keywords]) -> list[Plan]: ...
@overload
def refine(problem: Any, parts: Part | object, **keywords: Unpack[_Keywords]) -> Plan: ...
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

    problem: your own variables in it hold their optimal values afterwards.
    parts: what `formulate` returned; or a list of those, and you get a plan for each.
    solver: a name, or for Pyomo also a solver object.
    time_limit, mip_gap, solver_options, verbose: as in `solve`.

    >>> import cvxpy as cp, dcopt
    >>> part = dcopt.cvxpy.formulate(dcopt.paper_model(), cuts=8)
    >>> dcopt.refine(cp.Problem(cp.Maximize(part.profit), part.constraints), part).levels.round()
    array([[593., 389.]])
    """
    listed = list(parts) if isinstance(parts, list | tuple) else [parts]
    watch = Stopwatch()
    session = _session(problem, listed, solver, Effort.of(time_limit, mip_gap, solver_options, verbose))
    status = None
    try:
        with narrated(verbose):
            solved = zip(session.parts, optimum(session), strict=True)
        plans = [
            conclude(part.problem(), each, part.route(session.solver.name), watch.seconds) for part, each in solved
        ]
        plans = with_rough_prices(plans, lambda: _relaxed(session)) if session.integer else plans
        status = next((plan.status for plan in plans if plan.status != "optimal"), "optimal")
    except InfeasibleError:
        status = "infeasible"
        for part in (each for each in session.parts if not each.program.problem.decided):
            if explanation := diagnose(part.program.problem, session.effort.deadline):
                raise explanation from None
        raise diagnose_session(session) from None
    except UnboundedError as error:
        status = "unbounded"
        raise UnboundedError(f"{error} A reward on shortage is unbounded too, and not valid.") from None
    finally:
        session.close(status)
    indexed = hasattr(parts, "is_indexed") and parts.is_indexed()
    return plans if indexed or isinstance(parts, list | tuple) else plans[0]


def _relaxed(session: Session) -> list[Reports]:
    """The constraints when orders come in fractions, and the user's own integer variables keep their values."""
    programs = [Program(part.program.problem.in_fractions(), part.program.formulation) for part in session.parts]
    restore = session.around.snapshot()
    try:
        return reports_of(session.on(programs, hold_integers=True)[0])
    finally:
        restore()


def _session(problem: Any, parts: list[Any], solver: Any, effort: Effort) -> Session:
    named = solver is None or isinstance(solver, str)
    if hasattr(problem, "is_dcp"):
        from dcopt.cvxpy.part import Part, formulation_of
        from dcopt.solving.general.via_cvxpy import CvxpySession

        if not named:
            raise InputError(f"with cvxpy, solver must be a name such as 'highs', not {solver!r}.")
        if parts and all(isinstance(part, Part) for part in parts):
            return CvxpySession(
                problem, list(map(formulation_of, parts)), find(solver, "cvxpy")[0] if solver else None, effort
            )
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
