"""Profit against the limit that holds a plan back most."""

from __future__ import annotations

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dcopt.common.clock import NEVER, Deadline
from dcopt.errors import DcoptError
from dcopt.model.arrival.equivalent import at_arrival
from dcopt.model.catalogue import has_fees, has_warehouses
from dcopt.model.constraints import Budget
from dcopt.model.limit import Constraint
from dcopt.model.model import Model
from dcopt.plans.constraint_report import ConstraintReport, by_tightness
from dcopt.plans.plan import Plan
from dcopt.solving.effort import Effort
from dcopt.solving.options import Options
from dcopt.solving.route import optimise

log = logging.getLogger("dcopt")
_FACTORS = (1.25, 0.75, 1.5, 0.5, 1.1, 0.9, 2.0, 0.25)  # the most telling first, in case time runs out
_FEW_FACTORS = 4  # for whole orders under several limits, where each new plan takes a search
_MANY_LIMITS = 16  # under which a new plan in packs takes many times as long as one in fractions


@dataclass(frozen=True, kw_only=True)
class LimitCurve:
    """`profits` maps values of one limit, its present one among them, to the best profit with all else as it is."""

    name: str | None  # None for a budget on orders that the model does not have
    report: ConstraintReport
    profits: dict[float, float]
    estimated: bool = False  # whether the changes in profit are those of plans in fractions


def limit_curve(plan: Plan, deadline: Deadline = NEVER) -> LimitCurve | None:
    """For the tightest limit, or else for a budget on orders. None if no other value of it gives a plan.

    A plan under a user's own functions has none either, since they are not in the model.
    """
    model = at_arrival(plan.model)  # so that lead times are not worked through again for each value
    parts = {name: each.split(name, model) for name, each in model.constraints.items()}
    owners = {label: name for name, labels in parts.items() for label in labels}
    if not owners.keys() >= plan.constraints.keys():
        return None
    if estimated := model.integer and len(plan.constraints) > _MANY_LIMITS:
        model = replace(model, case_pack=0 * model.case_pack, min_order=0 * model.min_order)
    name = next(iter(by_tightness(plan.constraints)), None)
    if name is None:
        cost = plan.order_cost
        report = ConstraintReport(
            kind="budget", min=None, max=cost, value=cost, met=True, binding=False, shadow_price=0
        )
    else:
        report = plan.constraints[name]

    def make(limit: float) -> Model:
        if name is None:
            return model.with_constraints(cash=Budget(on="orders", max=limit))
        owner = owners[name]
        return model.with_constraints(**{owner: _moved(model.constraints[owner], parts[owner], name, report, limit)})

    profits = _profits(plan, report, deadline, make, estimated=estimated)
    return LimitCurve(name=name, report=report, profits=profits, estimated=estimated) if len(profits) > 1 else None


def _moved(
    whole: Constraint, parts: dict[str, Constraint], name: str, report: ConstraintReport, limit: float
) -> Constraint:
    """The constraint with one limit changed. Those of its other groups stay."""
    value: Any = limit
    if by := whole.grouped_by:
        limits = {(each.where or {})[by]: getattr(each, report.side) for each in parts.values()}
        value = {label: each for label, each in limits.items() if each is not None}
        value[(parts[name].where or {})[by]] = limit
    changes: dict[str, Any] = {report.side: value}
    return replace(whole, **changes)


def _gain(found: Plan, base: Plan, model: Model) -> float:
    """A warehouse's purchase earns nothing today, so there the change in the objective stands for that in profit."""
    return found.objective - base.objective if has_warehouses(model) else found.profit - base.profit


def _profits(
    plan: Plan, report: ConstraintReport, deadline: Deadline, make: Callable[[float], Model], *, estimated: bool
) -> dict[float, float]:
    """The values lie round what the plan uses, which for a slack limit is where profit starts to move."""
    searched = (plan.model.integer or has_fees(plan.model)) and len(plan.constraints) > 1
    factors = np.array(_FACTORS[:_FEW_FACTORS] if searched else _FACTORS)
    centre = report.limit if report.binding else report.value
    if report.is_share:
        limits = [each for each in 1 - (1 - centre) * factors if 0 < each < 1]
    else:
        limits = list(factors * (centre or plan.order_cost or 1.0))
    # One supplier's limit may move a tiny share of all profit, and the gap must not drown that.
    gap = 0.005 * (report.stake or np.inf) / (abs(plan.profit) or 1.0)
    effort = Effort(deadline, float(np.clip(gap, 1e-6, 1e-4)), work=1 / len(_FACTORS) / 3)

    def solved(limit: float) -> Plan | None:
        if deadline.passed:
            return None
        log.info("drawing profit against a limit")
        try:
            found = optimise(make(limit), Options(effort=effort, explain=False))
        except DcoptError:  # most often, the other limits leave no plan there
            return None
        return None if found.status == "time_limit" else found

    profits = {report.limit: plan.profit}
    base = solved(report.limit) if estimated else plan
    for limit in map(float, limits):
        if base and limit not in profits and (found := solved(limit)):
            profits[limit] = plan.profit + _gain(found, base, plan.model)
    return dict(sorted(profits.items()))
