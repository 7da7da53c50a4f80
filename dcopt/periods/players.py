"""The policies that the simulator can play. Each turns stock on hand on every path into levels."""

from __future__ import annotations

import logging
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from dcopt.common.display import amount
from dcopt.common.values import Array
from dcopt.errors import InfeasibleError, InputError, choose
from dcopt.model import profit
from dcopt.model.model import Model, without_effects
from dcopt.model.problem import Problem
from dcopt.plans.cautions import chance_of_negative_demand
from dcopt.plans.levels import as_levels
from dcopt.program.program import working_ceiling
from dcopt.solving.horizon import recursion
from dcopt.solving.horizon.plan import DEFAULT_GRID
from dcopt.solving.horizon.stage import Rule, Stage, order_limits
from dcopt.solving.native import solver as native
from dcopt.solving.route import optimise

log = logging.getLogger("dcopt")
POLICIES = ("optimal", "myopic", "heuristic")
_MANY_SOLVES, _MOST_SOLVES = 300, 5000
_MYOPIC_GRID = 513


@dataclass
class Player:
    """`decide` takes stock on hand, shaped (paths, items, channels), and the period, counted from 1."""

    decide: Callable[[Array, int], Array]
    ran: str  # the policy that is really played
    warnings: list[str] = field(default_factory=list)


def player_for(model: Model, policy: Any, periods: int) -> Player:
    """The player for a policy's name, a function, or fixed levels."""
    if isinstance(policy, str):
        name = choose("policy", policy, POLICIES)
        return _named(without_effects(model) if name == "heuristic" else model, name, periods)
    fixed = None if callable(policy) else as_levels(model, policy)

    def decide(stock: Array, period: int) -> Array:
        levels = fixed if fixed is not None else _called(policy, stock, period)
        if (over := (levels > np.maximum(model.capacity * (1 + 1e-9), stock))).any():
            at = int(np.argmax(over.any(axis=0)))
            raise InputError(
                f"in period {period} the policy passes the capacity of {model.label(at)}, "
                f"which is {amount(model.capacity.flat[at])}."
            )
        return np.asarray(np.maximum(np.maximum(levels, 0), stock))

    player = Player(decide, "function" if fixed is None else "levels")
    if model.constraints or model.integer:
        player.warnings.append(
            "Your own policy is played as given: constraints, case packs and minimum orders are not enforced on it."
        )
    return player


def _called(function: Callable[[Array, int], Any], stock: Array, period: int) -> Array:
    try:
        levels = np.broadcast_to(np.asarray(function(stock.copy(), period), float), stock.shape)
    except Exception as error:
        raise InputError(
            f"the policy function failed in period {period}: {type(error).__name__}: {error}. It gets stock on hand, "
            f"shaped (paths, items, channels), and the period, and must return levels of that shape."
        ) from error
    if not np.isfinite(levels).all():
        raise InputError(f"the policy function returned a level that is not a finite number in period {period}.")
    return levels


def _named(model: Model, name: str, periods: int) -> Player:
    """The recursion's rules serve where they can, since they decide for all paths at once."""
    myopic = _Myopic(model, "myopic" if name == "optimal" else name, periods)
    if myopic.never_overstocked():
        return Player(myopic.decide, name)
    if reason := recursion.obstacle(model):
        if name == "optimal":
            myopic.warnings.append(f"The myopic policy is played, since the recursion cannot honour {reason}.")
        return myopic
    width, pair = len(model.channels), recursion.two_channel(model)
    if name == "optimal":
        rule = recursion.optimal_values(pair, periods, DEFAULT_GRID).rule
    else:
        grids = recursion.grids_for(pair, 2 * recursion.reach(pair, periods), _MYOPIC_GRID)
        rules = [Stage(pair.in_period(at + 1), grids).rule for at in range(min(periods, len(model.season)))]

        def rule(period: int) -> Rule:
            return rules[(period - 1) % len(rules)]

    def decide(stock: Array, period: int) -> Array:
        second = stock[:, 0, 1] if width == 2 else np.zeros(len(stock))
        return np.array(rule(period)(stock[:, 0, 0], second))[:width].T[:, None, :]

    return Player(decide, name)


class _Myopic(Player):
    """Solves problem (15) from each path's stock, by the cheapest means that is exact."""

    def __init__(self, model: Model, name: str, periods: int) -> None:
        super().__init__(self._decide, name)
        self._model, self._periods, self._solved = model, periods, dict[tuple[int, bytes], Array]()
        self._on_orders = list(order_limits(model).values())
        self._targets: dict[tuple[float, ...], tuple[Problem, Array]] = {}
        optimise(model)  # an infeasible start is explained here

    def _target(self, period: int) -> tuple[Problem, Array]:
        """The period's problem from no stock and with no limit on orders, and its optimum."""
        key = tuple(self._model.season[(period - 1) % len(self._model.season)])
        if key not in self._targets:
            kept = {name: each for name, each in self._model.constraints.items() if each not in self._on_orders}
            fresh = replace(self._model.in_period(period), on_hand=np.zeros(self._model.shape), constraints=kept)
            self._targets[key] = Problem.of(fresh), optimise(fresh).levels
        return self._targets[key]

    def never_overstocked(self) -> bool:
        """Whether stock starts below y* and stays there, so that the paper's Corollary 1 makes y* optimal."""
        model = self._model
        if len(model.season) > 1 or self._on_orders or model.integer:
            return False
        target = self._target(1)[1]
        return bool(np.all(model.on_hand <= target) and chance_of_negative_demand(model, target).max() < 1e-6)

    def _decide(self, stock: Array, period: int) -> Array:
        levels = np.maximum(stock, 0)
        if self._model.integer:
            return self._solve_paths(levels, stock, np.ones(len(stock), bool), period)
        problem, target = self._target(period)
        over = stock > target + 1e-9 * problem.size
        levels = np.maximum(levels, target)
        if over.any() and not self._on_orders and native.separable(problem):
            self._solve_items(levels, stock, np.asarray(over.any(axis=2)), problem)
            return levels
        unsettled = np.asarray(over.any(axis=(1, 2)))
        for limit in self._on_orders:
            spent = limit.values(problem, levels - stock)[:, 0]
            unsettled |= (spent < (-np.inf if limit.min is None else limit.min)) | (
                spent > (np.inf if limit.max is None else limit.max)
            )
        return self._solve_paths(levels, stock, unsettled, period) if unsettled.any() else levels

    def _solve_items(self, levels: Array, stock: Array, which: Array, problem: Problem) -> None:
        """With no shared limit, each overstocked item on each path is a small problem of its own."""
        item = np.nonzero(which)[1]
        items, low = (
            native.items_of(problem, np.maximum(working_ceiling(problem), levels.max(axis=0))).take(item),
            np.maximum(stock[which], 0),
        )
        high = np.maximum(np.minimum(items.high, problem.model.capacity[item]), low)
        levels[which] = replace(items, low=low, high=high).best(profit.linear_term(problem.model)[item])

    def _solve_paths(self, levels: Array, stock: Array, which: Array, period: int) -> Array:
        states, copies = np.unique(stock[which], axis=0, return_inverse=True)
        keys = [((period - 1) % len(self._model.season), state.tobytes()) for state in states]
        new = [(key, state) for key, state in zip(keys, states, strict=True) if key not in self._solved]
        # Overstock sells off; but where packs or limits on orders make all paths differ, they do so in every period.
        lasting = (self._model.integer or self._on_orders) and len(new) > len(stock) / 2
        if len(self._solved) + len(new) * (self._periods - period + 1 if lasting else 1) > _MOST_SOLVES:
            raise InputError(
                f"the {self.ran} policy would need more than {_MOST_SOLVES:,} separate solves, one for each path "
                "and period. Use fewer paths or periods, or play fixed levels."
            )
        if len(self._solved) < _MANY_SOLVES <= len(self._solved) + len(new):
            log.warning("The %s policy needs a solve for each path here, so this is slow. Fewer paths help.", self.ran)
        for at, (key, state) in enumerate(new, 1):
            log.info("period %d: solving path %d of %d", period, at, len(new))
            try:
                self._solved[key] = optimise(replace(self._model.in_period(period), on_hand=state)).levels
            except InfeasibleError:
                self._solved[key] = np.maximum(state, 0)
                self.warnings.append(
                    "On some paths stock on hand ruled out every plan; only backlogs were filled there."
                )
        levels[which] = np.array([self._solved[key] for key in keys])[copies.ravel()]
        return levels
