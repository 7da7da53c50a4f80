"""The verdict on a formula for one model: on the whole plan, and on each item by its own stake."""

from __future__ import annotations

import re
import traceback
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from dcopt.common.tolerances import LEAST_YARDSTICK
from dcopt.common.values import Array
from dcopt.errors import InfeasibleError, InputError, NotApplicableError, SolverError, UnboundedError
from dcopt.model import profit
from dcopt.model.limit import Constraint
from dcopt.model.model import Model
from dcopt.model.problem import Problem
from dcopt.model.supply.fees import FEES
from dcopt.plans.check import inspect
from dcopt.plans.levels import as_levels
from dcopt.plans.plan import Plan
from dcopt.solving.closed_form import Declined
from dcopt.solving.options import Options
from dcopt.solving.route import optimise

Formula = Callable[[Model], Any]

OUTCOMES = ("agreed", "declined", "suboptimal", "infeasible", "invalid", "raised", "unsolvable")
_FIGURE = re.compile(r"-?\b\d[\d,]*(\.\d+)?(e[-+]\d+)?")
_SUSPECTS = 20  # the items furthest from the optimum, each of which costs a pass over the whole catalogue
_PRICE_ERROR = 1e-3  # of a shadow price; solvers give four or five digits


@dataclass(frozen=True, eq=False)
class Trial:
    """The formula on one model. `regret` is the profit that its `levels` lose against `optimum`.

    `item` loses the largest share of its own profit, `relative_item_regret`. A declined model is not solved.
    """

    model: Model
    outcome: str
    reason: str = ""
    optimum: Plan | None = None
    levels: Array | None = None
    regret: float | None = None
    relative_regret: float | None = None
    item: str | None = None
    item_regret: float | None = None
    relative_item_regret: float | None = None

    @property
    def wrong(self) -> bool:
        return self.outcome in ("suboptimal", "infeasible", "invalid", "raised")

    @property
    def loss(self) -> float:
        """The share that is held against the tolerance."""
        return max(self.relative_regret or 0, self.relative_item_regret or 0)

    @property
    def cause(self) -> tuple[str, str]:
        """The outcome and its reason without figures, which differ from draw to draw."""
        return self.outcome, _FIGURE.sub("", self.reason)


def judged(model: Model, formula: Formula, options: Options, tolerance: float) -> Trial:
    """The formula goes first, so that no solver runs on a model that it declines."""
    answer = crash = None
    try:
        answer = formula(model)
    except NotApplicableError as error:
        return Trial(model, "declined", error.reason if isinstance(error, Declined) else str(error))
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)[1:2]  # the formula's own, unless calling it failed
        where = "".join(f" ({Path(each.filename).name}, line {each.lineno})" for each in frames)
        crash = f"{type(error).__name__}: {error}{where}"
    if answer is None and crash is None:
        return Trial(model, "declined", "it returned None")
    try:
        problem = Problem.of(model)
    except NotApplicableError as error:
        return Trial(model, "unsolvable", str(error))
    try:
        optimum = optimise(model, options)
    except (InfeasibleError, UnboundedError) as error:
        fault = "infeasible" if isinstance(error, InfeasibleError) else "unbounded"
        return Trial(model, "unsolvable", f"the model is {fault}")
    except SolverError as error:
        return Trial(model, "unsolvable", str(error))
    if crash is not None:
        return Trial(model, "raised", crash, optimum)
    try:
        levels = as_levels(model, answer)
    except InputError as error:
        return Trial(model, "invalid", str(error), optimum)
    if faults := inspect(problem, levels)[1]:
        return Trial(model, "infeasible", faults[0], optimum, levels)
    trial = _measured(model, problem, optimum, levels)
    return replace(trial, outcome="suboptimal") if trial.loss > tolerance else trial


def _measured(model: Model, problem: Problem, optimum: Plan, levels: Array) -> Trial:
    best = _profits(problem, optimum.levels).sum(axis=1)
    regret = max(optimum.objective - problem.profit(levels), 0.0)
    relative = regret / problem.yardstick(optimum.objective)
    if len(model.items) == 1:
        return Trial(model, "agreed", "", optimum, levels, regret, relative, model.items[0], regret, relative)
    losses = np.maximum(_item_regrets(problem, optimum, levels), 0)
    yardsticks = np.maximum(np.abs(best), LEAST_YARDSTICK * problem.stakes.sum(axis=1, where=model.present))
    shares = np.divide(losses, yardsticks, out=np.zeros(best.shape), where=yardsticks > 0)
    at = int(np.argmax(shares))
    return Trial(
        model, "agreed", "", optimum, levels, regret, relative, model.items[at], float(losses[at]), float(shares[at])
    )


def _profits(problem: Problem, levels: Array) -> Array:
    return profit.profits(problem.model, levels, problem.demand)


def _item_regrets(problem: Problem, optimum: Plan, levels: Array) -> Array:
    """What each item loses. Under a shared limit or fee, one may rightly earn less so that another earns more."""
    model = problem.model
    shared = {name: each for name, each in model.constraints.items() if not each.each_row}
    if not shared and not model.terms:
        return np.asarray(np.sum(_profits(problem, optimum.levels) - _profits(problem, levels), axis=1))
    distances = np.max(np.abs(levels - optimum.levels) / problem.extent, axis=1)
    prices = _prices(problem, optimum, shared)
    regrets = np.zeros(len(model.items))
    for item in np.argsort(-distances)[: min(_SUSPECTS, np.count_nonzero(distances))]:
        if prices is None:
            regrets[item] = _gain_alone(problem, levels, _mixed(levels, optimum.levels, item))
        else:
            regrets[item] = _priced_loss(problem, optimum.levels, _mixed(optimum.levels, levels, item), prices)
    return regrets


def _mixed(levels: Array, others: Array, item: int) -> Array:
    """`levels`, but for one item, which has its `others`."""
    mixed = levels.copy()
    mixed[item] = others[item]
    return mixed


def _prices(problem: Problem, optimum: Plan, shared: dict[str, Constraint]) -> list[tuple[Constraint, float]] | None:
    """The shared limits that bind, each with its shadow price. None unless such prices split the problem by item."""
    model = problem.model
    if model.integer or FEES in model.terms or problem.own_variables:
        return None
    limits = {label: part for name, each in shared.items() for label, part in each.split(name, model).items()}
    reports = {label: optimum.constraints[label] for label in limits if optimum.constraints[label].binding}
    if any(each.shadow_price is None for each in reports.values()):
        return None
    return [(limits[label], each.shadow_price) for label, each in reports.items() if each.shadow_price]


def _priced_loss(problem: Problem, best: Array, other: Array, prices: list[tuple[Constraint, float]]) -> float:
    """The fall in the Lagrangian from the optimum to other levels, which is nil at every optimal plan."""
    loss = np.sum(_profits(problem, best) - _profits(problem, other))
    for limit, price in prices:
        paid = price * (limit.values(problem, other) - limit.values(problem, best)).item()
        loss += paid - _PRICE_ERROR * abs(paid)
    return float(loss)


def _gain_alone(problem: Problem, levels: Array, other: Array) -> float:
    """What other levels earn beyond these, if they too are feasible."""
    if inspect(problem, other)[1]:
        return 0.0
    return float(np.sum(_profits(problem, other) - _profits(problem, levels)))
