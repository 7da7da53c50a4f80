"""`solve`: one period's plan, with a bound on its sampling error or over a horizon if asked."""

from __future__ import annotations

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, TypedDict, Unpack, overload

import numpy as np
from numpy.typing import ArrayLike

from dcopt.errors import InputError
from dcopt.model.model import Model, check_model
from dcopt.plans.levels import as_overrides
from dcopt.plans.plan import Plan
from dcopt.solving.confidence import solve_with_bound
from dcopt.solving.effort import Effort
from dcopt.solving.general.functions import Function
from dcopt.solving.options import Options, narrated
from dcopt.solving.route import optimise
from dcopt.solving.what_if.explanation import explain

if TYPE_CHECKING:
    from dcopt.solving.horizon.plan import HorizonPlan

log = logging.getLogger("dcopt")
_NO_OVERRIDES = "The list has no overrides. Fill in its column override; the column order is not read."


class _Keywords(TypedDict, total=False):
    """The arguments of `solve` that do not decide what it returns."""

    method: str
    solver: str | None
    backend: str | None
    formulation: str
    samples: int | None
    scenarios: ArrayLike | None
    seed: int
    sampling: str
    constraints: Function | Sequence[Function]
    time_limit: float | None
    mip_gap: float
    confidence: float | None
    replications: int
    grid: int | None
    solver_options: Mapping[str, Any] | None
    verbose: bool
    overrides: Any


@overload
def solve(model: Model, *, horizon: float, **keywords: Unpack[_Keywords]) -> HorizonPlan: ...
@overload
def solve(model: Model, *, horizon: float | None = None, **keywords: Unpack[_Keywords]) -> Plan: ...
def solve(
    model: Model,
    *,
    method: str = "auto",
    solver: str | None = None,
    backend: str | None = None,
    formulation: str = "cuts",
    samples: int | None = None,
    scenarios: ArrayLike | None = None,
    seed: int = 0,
    sampling: str = "stratified",
    constraints: Function | Sequence[Function] = (),
    time_limit: float | None = None,
    mip_gap: float = 1e-6,
    confidence: float | None = None,
    replications: int = 30,
    horizon: float | None = None,
    grid: int | None = None,
    solver_options: Mapping[str, Any] | None = None,
    verbose: bool = False,
    overrides: Any = None,
) -> Plan:
    """The levels that maximise expected profit per period: the paper's problem (15).

    model: from `load`, `build`, `paper_model` or a fit.
    method: "auto" is exact by the fastest route, or "saa" once samples or scenarios are given. "closed-form" is the
        formula or an error, "exact" a solver on the true distributions, and "saa" the sample average.
    solver: "native", "ecos", "clarabel", "highs", "ipopt", or any other that the back end has.
    backend: "cvxpy" or "pyomo"; by default it follows from the solver.
    formulation: "cuts", or "scenarios" for one hinge per scenario. Both reach the same optimum.
    samples, seed, sampling: the scenarios to draw, as in `sample`; 2,000 by default under "saa".
    scenarios: base demand shaped (items, channels, n), as `sample` gives it.
    constraints: functions that take the cvxpy part, or the Pyomo block, and return more constraints.
    time_limit, mip_gap: the seconds and the relative gap at which to stop. With no time limit, the same input gives the
        same plan on any clock.
    confidence, replications: bound what a sampled plan loses, in `plan.gap_bound`, from so many further samples.
    horizon, grid: solve the recursion over this many periods, or `math.inf`, with so many points per channel, and
        return
        a HorizonPlan.
    solver_options: a general solver's own options, by its own names. With them, a general solver runs.
    verbose: print each step, and a general solver's own log.
    overrides: orders to hold, in units, as an order list with its column `override`, or a mapping by (item, channel).

    >>> import dcopt
    >>> round(dcopt.solve(dcopt.paper_model()).profit, 2)
    10307.73
    """
    options = Options(
        method=method,
        solver=solver,
        backend=backend,
        formulation=formulation,
        samples=samples,
        scenarios=scenarios,
        seed=seed,
        sampling=sampling,
        constraints=constraints,
        effort=Effort.of(time_limit, mip_gap, solver_options, verbose),
    )
    with narrated(verbose):
        if overrides is None:
            plan = _solve(model, options, confidence, replications, horizon, grid)
        elif any(each is not None for each in (confidence, horizon, grid)):
            raise InputError("overrides are for one period's plan, with no confidence or horizon. Leave those out.")
        else:
            from dcopt.solving.what_if.overrides import with_overrides

            check_model(model)
            orders = as_overrides(model, overrides)
            plan = optimise(model, options) if np.isnan(orders).all() else with_overrides(model, orders, options)
            if plan.overrides is None and not isinstance(overrides, Mapping):
                plan = replace(plan, warnings=(*plan.warnings, _NO_OVERRIDES))
        log.info("%s by method %s, solver %s", plan.status, plan.method, plan.solver or "none")
        for note in plan.notes:
            log.info("%s", note)
    return plan if horizon is not None else replace(plan, _explain=explain)


def _solve(
    model: Model, options: Options, confidence: float | None, replications: int, horizon: float | None, grid: int | None
) -> Plan:
    if horizon is not None:
        from dcopt.solving.horizon.plan import solve_horizon

        wishes = {
            "samples or scenarios": options.sampled,
            "a solver": options.solver,
            "the closed form": options.method == "closed-form",
            "a confidence": confidence is not None,
            "a time limit": options.effort.deadline.given,
        }
        if wish := options.needs_general or next((wish for wish, given in wishes.items() if given), None):
            raise InputError(f"a horizon is solved by its own recursion, which cannot take {wish}.")
        return solve_horizon(model, horizon, grid)
    if grid is not None:
        raise InputError("grid belongs to the recursion. Give a horizon too, or leave it out.")
    if confidence is None:
        return optimise(model, options)
    return solve_with_bound(model, options, confidence, replications)
