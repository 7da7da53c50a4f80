"""Shadow prices from the continuous relaxation, for an integer program, which has no duals of its own."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

from dcopt.common.values import Frozen
from dcopt.errors import DcoptError, NotApplicableError
from dcopt.plans.check import checked
from dcopt.plans.constraint_report import ConstraintReport
from dcopt.plans.plan import Plan
from dcopt.solving.general.optimum import optimum
from dcopt.solving.general.session import Session

Reports = Mapping[str, ConstraintReport]


def with_rough_prices(plans: list[Plan], relaxed: Callable[[], Sequence[Reports]]) -> list[Plan]:
    """The plans with the prices in the `relaxed` reports of each, or with a note on why there are none."""
    if not any(plan.constraints for plan in plans):
        return plans
    try:
        return [_priced(plan, reports) for plan, reports in zip(plans, relaxed(), strict=True)]
    except DcoptError as error:  # the plans stand without them
        note = f"There are no prices, because an integer program has none, and its relaxation failed: {error}"
        return [replace(plan, notes=(*plan.notes, note)) for plan in plans]


def reports_of(relaxation: Session) -> list[Reports]:
    """Each part's constraints at the optimum of a session that should have no integers left."""
    if relaxation.integer:
        raise NotApplicableError("it has integer variables that are no orders.")
    solved = zip(relaxation.parts, optimum(relaxation), strict=True)
    return [checked(part.problem(), solution)[1] for part, solution in solved]


def _priced(plan: Plan, priced: Reports) -> Plan:
    reports = {
        name: replace(each, binding=each.binding or priced[name].binding, shadow_price=priced[name].shadow_price)
        for name, each in plan.constraints.items()
    }
    return replace(plan, constraints=Frozen(reports))
