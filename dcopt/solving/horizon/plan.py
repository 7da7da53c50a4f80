"""Dynamic programming over a horizon: this period's plan, its error, and what the myopic policy would lose."""

from __future__ import annotations

import math
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from dcopt.common.clock import Stopwatch
from dcopt.common.display import Block, amount, counted, money, records
from dcopt.common.values import Array, count, read_only
from dcopt.errors import InputError
from dcopt.model.model import Model
from dcopt.model.problem import Problem
from dcopt.plans.check import Route, conclude
from dcopt.plans.plan import Plan
from dcopt.plans.solution import Solution, Stop
from dcopt.plans.warnings import FIRST_PERIOD_ONLY
from dcopt.solving.horizon.recursion import Values, backward, grids_for, optimal_values, two_channel
from dcopt.solving.route import optimise

DEFAULT_GRID = 129
_MOST_TARGETS = 1000


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class HorizonPlan(Plan):
    """The first period of the optimal policy, from `solve`. It is a `Plan`, whose `profit` is that period's.

    horizon: in periods.
    value: the expected discounted profit over the horizon, V_1(x) of the paper's (8).
    value_error, level_error: the changes, in money and in units, that come from using a grid half as fine.
    myopic_levels: those of planning one period alone, shaped (items, channels).
    myopic_loss: the value lost by following the myopic policy in every period.
    targets: the levels to order towards, shaped (periods, channels).

    >>> import dcopt
    >>> dcopt.solve(dcopt.paper_model(), horizon=2, grid=17).targets.shape
    (2, 2)
    """

    horizon: float
    value: float
    value_error: float
    level_error: float
    myopic_levels: Array
    myopic_loss: float  # the value lost by following the myopic policy in every period
    targets: Array  # (periods, channels): the levels to order towards

    def _arrays(self) -> dict[str, Array]:
        return super()._arrays() | {"myopic_level": self.myopic_levels}

    def _targets(self) -> dict[str, Any]:
        levels = {f"level_{name}": self.targets[:, at] for at, name in enumerate(self.model.channels)}
        return {"period": np.arange(1, len(self.targets) + 1), **levels}

    def _summary(self) -> dict[str, Any]:
        horizon = int(self.horizon) if math.isfinite(self.horizon) else "inf"
        figures = {key: getattr(self, key) for key in ("value", "value_error", "level_error", "myopic_loss")}
        return super()._summary() | {"horizon": horizon, **figures, "targets": records(self._targets())}

    def _heading(self) -> str:
        length = "an infinite horizon" if math.isinf(self.horizon) else counted(int(self.horizon), "period")
        return f"Optimal plan for the first period of {length} (method {self.method})"

    def _blocks(self) -> list[Block]:
        blocks = [
            *super()._blocks(),
            f"Expected discounted value: {money(self.value)}. The grid's error is about {amount(self.value_error, 2)} "
            f"in value and {amount(self.level_error, 2)} units in levels. "
            f"The myopic policy would lose {self.myopic_loss:,.2f}.",
        ]
        if np.ptp(self.targets, axis=0).max() > self.level_error + 1e-4 * self.targets.max():
            blocks += ["In each period, order towards these levels:", self._targets()]
        return blocks


def check_horizon(model: Model, horizon: float) -> float:
    if horizon != math.inf:
        return count("horizon", horizon, 1, 1e9)
    if model.discount == 1:
        raise InputError("an infinite horizon needs a discount below 1, or its value is infinite.")
    return horizon


def solve_horizon(model: Model, horizon: float, grid: int | None) -> HorizonPlan:
    """Solve the recursion (7) to (13) from the model's stock on hand."""
    watch = Stopwatch()
    pair = two_channel(model)
    horizon = check_horizon(model, horizon)
    points = count("grid", DEFAULT_GRID if grid is None else grid, 17, 2049)
    fine = optimal_values(pair, horizon, points)
    grids = fine.rules[0].grids
    width = len(model.channels)
    coarse = backward(pair, horizon, grids_for(pair, np.array([each[-1] for each in grids]), points // 2 + 1))

    def first_levels(values: Values) -> Array:
        return np.concatenate(values.first.decide(*pair.on_hand.T))

    levels = first_levels(fine)
    rough = first_levels(coarse)
    myopic = optimise(pair).levels[0]
    stock_worth = float(np.sum(model.cost * model.on_hand))  # (10): V = V+ + c·x
    value = fine.at(levels) + stock_worth
    shown = int(min(horizon, _MOST_TARGETS)) if math.isfinite(horizon) else len(pair.season)
    plan = conclude(
        Problem(model), Solution(levels[None, :width], 0.0, Stop.CONVERGED), Route("recursion"), watch.seconds
    )
    common: dict[str, Any] = {each.name: getattr(plan, each.name) for each in fields(plan)}
    common["warnings"] = tuple(warning for warning in plan.warnings if warning != FIRST_PERIOD_ONLY)
    common["objective"] = value
    common["gap"] = None  # the grid's errors stand in its place
    return HorizonPlan(
        **common,
        horizon=horizon,
        value=value,
        # The searches for the levels end at about 1e-7 of their range, which sets a floor under both errors.
        value_error=abs(coarse.at(rough) - fine.at(levels)) + fine.error + 1e-7 * abs(value),
        level_error=float(np.abs(levels - rough).max() + 1e-6 * levels.max()),
        myopic_levels=read_only(myopic[None, :width]),
        myopic_loss=max(fine.at(levels) - backward(pair, horizon, grids, myopic=True).at(myopic), 0.0),
        targets=read_only([fine.rule(period).target[:width] for period in range(1, shown + 1)]),
    )
