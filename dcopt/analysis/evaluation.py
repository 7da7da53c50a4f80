"""What any levels earn, and what they lose against the optimum."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from dcopt.common.clock import Deadline
from dcopt.common.display import Block, money
from dcopt.common.values import Array, Frozen, read_only
from dcopt.errors import InfeasibleError, UnboundedError
from dcopt.model import profit
from dcopt.model.arrival.equivalent import at_arrival, weighs_leftovers
from dcopt.model.arrival.figures import profit_per_period
from dcopt.model.catalogue import has_terms
from dcopt.model.elastic.power import is_elastic
from dcopt.model.model import Model, check_model, without_effects
from dcopt.model.problem import Problem
from dcopt.plans.check import inspect
from dcopt.plans.levels import as_levels
from dcopt.plans.plan import Plan, Stocking, supplier_fields
from dcopt.plans.warnings import plan_warnings
from dcopt.solving.effort import Unfinished
from dcopt.solving.options import Options, for_a_comparison
from dcopt.solving.route import optimise


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Evaluation(Stocking):
    """Given levels beside the optimum, from `evaluate` or `heuristic`. Its figures are those of a `Plan`.

    model, levels, constraints: as in a `Plan`.
    optimum: the best plan, or None if there is none.
    broken: a sentence for each bound or constraint that the levels break.

    >>> import dcopt
    >>> model = dcopt.paper_model().with_constraints(cash=dcopt.Budget(max=15_000))
    >>> dcopt.evaluate(model, {"store": 600, "online": 400}).broken
    ('cash (max 15,000) is broken by 3,400.',)
    """

    optimum: Plan | None  # None if the model is infeasible or unbounded
    broken: tuple[str, ...]
    _title: str = "The given levels"

    @property
    def regret(self) -> float | None:
        """The optimum's profit less this one. It can be negative only for levels that break something.

        Where the model looks ahead, both profits weigh leftovers as the optimum did.
        """
        if self.optimum is None:
            return None
        weighed = at_arrival(self.model)
        return profit.profit(weighed, self.optimum.levels) - profit.profit(weighed, self.levels)

    def _arrays(self) -> dict[str, Array]:
        best = np.full(self.model.shape, np.nan) if self.optimum is None else self.optimum.levels
        return super()._arrays() | {"optimal_level": best}

    def _summary(self) -> dict[str, Any]:
        best = None if self.optimum is None else self.optimum.profit
        figures = {"profit": self.profit, "optimal_profit": best, "regret": self.regret, "parts": self.parts}
        return (
            figures
            | {"feasible": not self.broken, "broken": self.broken, "constraints": self.constraints}
            | supplier_fields(self)
        )

    def _heading(self) -> str:
        return f"{self._title} ({'not ' if self.broken else ''}feasible)"

    def _blocks(self) -> list[Block]:
        parts = " - ".join(f"{name} {money(value)}" for name, value in self.parts.items())
        blocks = [*super()._blocks(), f"That is {parts}."]
        if self.optimum is not None and self.regret is not None:
            share = f" ({self.regret / abs(self.optimum.profit):.2%})" if self.optimum.profit else ""
            so = "and looking ahead" if weighs_leftovers(self.model) or has_terms(self.model) else "so"
            blocks.append(
                f"The optimum earns {money(self.optimum.profit)}, {so} the regret is {money(self.regret)}{share}."
            )
        return [*blocks, *(f"Broken: {sentence}" for sentence in self.broken)]


def evaluate(model: Model, levels: Any, *, seed: int = 0) -> Evaluation:
    """Profit with its parts, service, broken constraints and regret for any levels.

    model: the problem to judge them in.
    levels: in units: a mapping by channel or by (item, channel), a plan, a DataFrame with the columns item, channel and
        level, or an array shaped (items, channels).
    seed: draws the scenarios of a cvar constraint.

    >>> import dcopt
    >>> round(dcopt.evaluate(dcopt.paper_model(), {"store": 500, "online": 300}).regret, 1)
    900.6
    """
    problem = Problem.of(model, seed=seed)
    levels = as_levels(model, levels)
    reports, faults = inspect(problem, levels)
    warnings, optimum = list(plan_warnings(model, levels)), None
    try:
        optimum = optimise(model, Options(seed=seed))
    except (InfeasibleError, UnboundedError) as error:
        warnings.append(f"There is no optimum to compare with: {error}")
    if optimum is not None and optimum.status != "optimal":
        share = "" if optimum.gap is None else f"{optimum.gap:.3%} "
        warnings.append(f"Regret is measured against a plan that may be {share}short of the optimum.")
    return Evaluation(
        model=model,
        levels=read_only(levels),
        constraints=Frozen(reports),
        warnings=tuple(warnings),
        optimum=optimum,
        broken=tuple(faults),
    )


def heuristic(model: Model, *, seed: int = 0) -> Evaluation:
    """The paper's heuristic: the plan that ignores stock effects, evaluated with them.

    model, seed: as in `evaluate`.

    >>> import dcopt
    >>> dcopt.heuristic(dcopt.paper_model()).levels.round(1)
    array([[475., 373.]])
    """
    check_model(model)
    levels = _ignoring_effects(model, Options(seed=seed))
    return replace(evaluate(model, levels, seed=seed), _title="The heuristic, which ignores stock effects")


def _ignoring_effects(model: Model, options: Options) -> Array:
    """The levels that the heuristic's orders give. Over a lead time, they are not the ones that it expects."""
    plan = optimise(without_effects(model), options)
    return np.asarray(plan.levels + (at_arrival(model).on_hand - plan.projected))


class EffectsGain(NamedTuple):
    """What the heuristic earns, what a plan earns beyond that, and whether the heuristic keeps every limit."""

    profit: float
    gain: float
    feasible: bool


def effects_gain(plan: Plan, deadline: Deadline) -> EffectsGain | None:
    """A plan against the heuristic, or None if there are no stock effects or the heuristic has no plan in time."""
    if not (plan.model.stock_effect.any() or is_elastic(plan.model)) or deadline.passed:
        return None
    try:
        levels = _ignoring_effects(plan.model, for_a_comparison(deadline))
    except (InfeasibleError, UnboundedError, Unfinished):
        return None
    if deadline.passed:
        return None
    earned = profit_per_period(plan.model, levels)
    return EffectsGain(earned, plan.profit - earned, not inspect(Problem.of(plan.model), levels)[1])
