"""The policies that the simulator can play. Each turns the stock on every path into levels."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from dcopt.common.display import amount
from dcopt.common.tables import Source
from dcopt.common.values import Array
from dcopt.errors import InputError, choose
from dcopt.model.arrival.equivalent import at_arrival, is_timed
from dcopt.model.catalogue import arrivals, cycle, has_links, has_terms, looks_ahead, multipliers
from dcopt.model.model import Model, with_stock, without_effects
from dcopt.model.problem import Problem
from dcopt.model.sharing.serving import folded
from dcopt.model.supply import tariff
from dcopt.periods.batches import Batches
from dcopt.plans.levels import as_levels
from dcopt.plans.plan import Stocking
from dcopt.plans.warnings import chance_of_negative_demand
from dcopt.solving.horizon import recursion
from dcopt.solving.horizon.plan import DEFAULT_GRID
from dcopt.solving.horizon.stage import Rule, Stage, order_limits
from dcopt.solving.native import solver as native
from dcopt.solving.native.decomposition import obstacle
from dcopt.solving.route import optimise

POLICIES = ("optimal", "myopic", "heuristic")
_MYOPIC_GRID = 513


@dataclass
class Player:
    """`decide` gives the inventory position after ordering, which with no lead time is the level.

    It takes stock on hand, shaped (paths, items, channels); what is due in 1, 2, ... periods, with that axis in front;
    and the period, counted from 1.
    """

    decide: Callable[[Array, Array, int], Array]
    ran: str  # the policy that is really played
    warnings: list[str] = field(default_factory=list)


def position(stock: Array, due: Array) -> Array:
    """The inventory position: stock on hand and on order, less any backlog."""
    return np.asarray(stock + due.sum(axis=0)) if len(due) else stock


def player_for(model: Model, policy: Any, periods: int) -> Player:
    """The player for a policy's name, a function, or fixed levels."""
    if isinstance(policy, str):
        name = choose("policy", policy, POLICIES)
        return _named(without_effects(model) if name == "heuristic" else model, name, periods)
    fixed = None if callable(policy) else _fixed_positions(model, policy)

    capacity = np.where(model.delay > 0, np.inf, model.capacity * (1 + 1e-9))  # stock on its way takes no room
    # A fee lets a backlog wait. A row that lives on its source's stock never orders.
    least, silent = np.where(tariff.under_a_supplier(model) | tariff.has_tiers(model), -np.inf, 0), folded(model)

    def decide(stock: Array, due: Array, period: int) -> Array:
        held = position(stock, due)
        levels = fixed if fixed is not None else _called(policy, held, due, period)
        if (over := (levels > np.maximum(capacity + (held - stock), held))).any():
            at = int(np.argmax(over.any(axis=0)))
            raise InputError(
                f"in period {period} the policy passes the capacity of {model.label(at)}, "
                f"which is {amount(model.capacity.flat[at])}."
            )
        return np.where(silent, held, np.maximum(np.maximum(levels, least), held))

    player = Player(decide, "function" if fixed is None else "levels")
    if model.constraints or model.integer:
        player.warnings.append(
            "Your own policy is played as given: constraints, case packs and minimum orders are not enforced on it."
        )
    if tariff.supplier_values(model, "min_value").any():
        player.warnings.append("Your own policy pays suppliers' fees, but their minimum values are not enforced on it.")
    return player


def _fixed_positions(model: Model, given: Any) -> Array:
    """A plan's levels are stock on arrival, so it stands for the positions that its orders lead to."""
    levels = as_levels(model, given)
    columns = given.names if isinstance(given, Source) else getattr(given, "columns", ())
    if not (isinstance(given, Stocking) or {"order", "service_level"} <= set(columns) or "projected" in columns):
        return levels
    levels = np.minimum(levels, model.capacity)  # a plan keeps stock above capacity, but never orders up to it
    if not is_timed(model):
        return np.asarray(levels)
    return np.asarray(levels - at_arrival(model).on_hand + position(model.on_hand, arrivals(model)))


def _called(function: Callable[..., Any], stock: Array, due: Array, period: int) -> Array:
    try:
        wanted = {"on_order": np.moveaxis(due, 0, -1).copy()} if _takes_on_order(function) else {}
        levels = np.broadcast_to(np.asarray(function(stock.copy(), period, **wanted), float), stock.shape)
    except Exception as error:
        raise InputError(
            f"the policy function failed in period {period}: {type(error).__name__}: {error}. It gets stock on hand, "
            f"shaped (paths, items, channels), and the period, and must return levels of that shape."
        ) from error
    if not np.isfinite(levels).all():
        raise InputError(f"the policy function returned a level that is not a finite number in period {period}.")
    return levels


def _takes_on_order(function: Callable[..., Any]) -> bool:
    try:
        return "on_order" in list(inspect.signature(function).parameters)[2:]
    except ValueError:  # a built-in function may have no signature
        return False


def _named(model: Model, name: str, periods: int) -> Player:
    """The recursion's rules serve where they can, since they decide for all paths at once."""
    myopic = _Myopic(model, "myopic" if name == "optimal" else name)
    if not is_timed(model) and myopic.never_overstocked():
        return Player(myopic.decide, name)
    if reason := recursion.obstacle(model, myopic=name != "optimal"):
        if name == "optimal" and (is_timed(model) or has_terms(model) or has_links(model)):
            myopic.warnings.append(f"The orders of `solve` are played, since the recursion cannot honour {reason}.")
        elif name == "optimal":
            myopic.warnings.append(f"The myopic policy is played, since the recursion cannot honour {reason}.")
        return myopic
    width, pair = len(model.channels), recursion.two_channel(model, myopic=name != "optimal")
    if name == "optimal":
        rule = recursion.optimal_values(pair, periods, DEFAULT_GRID).rule
    else:
        grids = recursion.grids_for(pair, 2 * recursion.reach(pair, periods), _MYOPIC_GRID)
        rules = [Stage(pair.in_period(at + 1), grids).rule for at in range(min(periods, len(pair.season)))]

        def rule(period: int) -> Rule:
            return rules[(period - 1) % len(rules)]

    def decide(stock: Array, due: Array, period: int) -> Array:
        second = stock[:, 0, 1] if width == 2 else np.zeros(len(stock))
        return np.array(rule(period)(stock[:, 0, 0], second))[:width].T[:, None, :]

    return Player(decide, name)


class _Myopic(Player):
    """Plays the plan that `solve` gives from each path's stock, found by the cheapest means that is exact."""

    def __init__(self, model: Model, name: str) -> None:
        super().__init__(self._decide, name)
        self._batches = Batches(model, self.warnings)
        self._model = with_stock(model, model.on_hand, np.empty((0, *model.shape)))  # the simulator carries it
        self._on_orders = order_limits(model)
        self._targets: dict[bytes, tuple[Problem, Array]] = {}
        self._by_solve = has_terms(model) or has_links(model) or (looks_ahead(model) and cycle(model) > 1)
        self._separable = obstacle(problem := Problem.of(model)) is None and not problem.rows
        optimise(model)  # an infeasible start is explained here

    def _target(self, period: int) -> tuple[Problem, Array]:
        """The period's problem from no stock and with no limit on orders, and its optimum."""
        if (key := multipliers(self._model, period).tobytes()) not in self._targets:
            kept = {name: each for name, each in self._model.constraints.items() if name not in self._on_orders}
            fresh = replace(self._model.in_period(period), on_hand=np.zeros(self._model.shape), constraints=kept)
            self._targets[key] = Problem.of(fresh), optimise(fresh).levels
        return self._targets[key]

    def never_overstocked(self) -> bool:
        """Whether stock starts below y* and stays there, so that the paper's Corollary 1 makes y* optimal."""
        model = self._model
        if cycle(model) > 1 or self._by_solve or self._on_orders or model.integer:
            return False
        target = self._target(1)[1]
        return bool(np.all(model.on_hand <= target) and chance_of_negative_demand(model, target).max() < 1e-6)

    def _decide(self, stock: Array, due: Array, period: int) -> Array:
        if len(due) or self._by_solve or (self._model.integer and not self._separable):
            return np.asarray(position(stock, due) + self._batches.orders(stock, due, period))
        problem, target = self._target(period)
        if self._model.integer:
            return native.best_from(problem, stock)
        levels, unsettled = np.maximum(stock, target), np.any(stock > target + 1e-9 * problem.size, axis=(1, 2))
        for limit in self._on_orders.values():
            unsettled |= limit.room(problem, levels - stock) < 0
        if unsettled.any():
            rest = stock[unsettled]
            levels[unsettled] = (
                native.best_from(problem, rest)
                if self._separable
                else rest + self._batches.orders(rest, due[:, unsettled], period)
            )
        return np.asarray(levels)
