"""The paper's myopic policy: from any stock on hand, the levels that maximise this period's C+."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dcopt.common.display import Block, Result, Table, amount
from dcopt.common.values import Array, read_only
from dcopt.errors import InputError, NotApplicableError
from dcopt.model.model import Model
from dcopt.model.problem import Problem
from dcopt.plans.check import inspect
from dcopt.solving.horizon.recursion import grids_for, reach, two_channel
from dcopt.solving.horizon.stage import Rule, Stage, order_limits

_POINTS = 201


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Policy(Result):
    """Call it with units on hand, shaped (..., 2), to get the levels to order up to. It comes from `policy`.

    model: the item that it is for.
    rows: the first is of the model's own stock on hand, and the others are a grid of states.

    >>> import dcopt
    >>> rule = dcopt.policy(dcopt.paper_model())
    >>> rule.target.round(), rule.region([[0, 0], [900, 900]])
    (array([593., 389.]), array([1, 4]))
    """

    model: Model
    _stage: Stage
    warnings: tuple[str, ...] = ()

    @property
    def target(self) -> Array:
        """y*, the levels ordered up to from anywhere in region 1."""
        return read_only(self._stage.rule.target)

    def __call__(self, on_hand: ArrayLike) -> Array:
        stock = _pairs(on_hand)
        return np.stack(self._stage.decide(*stock.reshape(-1, 2).T), axis=-1).reshape(stock.shape)

    def z1(self, second: ArrayLike) -> Array:
        """The first channel's best level, for a given level of the second."""
        return self._stage.curve(0, np.asarray(second, float))

    def z2(self, first: ArrayLike) -> Array:
        """The second channel's best level, for a given level of the first."""
        return self._stage.curve(1, np.asarray(first, float))

    def region(self, on_hand: ArrayLike) -> Array:
        """1 to 4, for the paper's Φ1 (order in both channels), Φ2 (the second), Φ3 (the first) and Φ4 (neither)."""
        stock = np.maximum(_pairs(on_hand), 0)
        ordering = self(stock) > stock
        return np.select([(stock <= self.target).all(axis=-1), ordering[..., 1], ordering[..., 0]], [1, 2, 3], 4)

    def _table(self) -> Table:
        states, table = states_of(self), dict[str, Array]()
        for name, values in (("on_hand", states), ("level", self(states))):
            table |= {f"{name}_{channel}": values[:, at] for at, channel in enumerate(self.model.channels)}
        return table | {"region": self.region(states)}

    def _summary(self) -> dict[str, Any]:
        rule = self._stage.rule
        curves = {f"z{at + 1}": {"other_level": rule.grids[1 - at], "level": rule.curves[at]} for at in (0, 1)}
        return {"target": dict(zip(self.model.channels, self.target.tolist(), strict=True)), "curves": curves}

    def _heading(self) -> str:
        pairs = zip(self.model.channels, self.target.tolist(), strict=True)
        return "The myopic policy orders up to " + " and ".join(f"{name} {amount(level, 5)}" for name, level in pairs)

    def _blocks(self) -> list[Block]:
        first, second = self.model.channels
        key = f"Regions: 1 orders in both channels, 2 only in {second}, 3 only in {first}, 4 nothing."
        return [self._table(), f"{key} The first row is the model's own stock on hand."]


def policy(model: Model) -> Policy:
    """The myopic policy of an item with two channels.

    model: with one item and two channels.

    >>> import dcopt
    >>> dcopt.policy(dcopt.paper_model())([900, -40]).round(1)
    array([900. , 370.9])
    """
    pair = two_channel(model, myopic=True)
    if pair.shape != model.shape:
        raise NotApplicableError(
            "the policy's regions need two channels. With one, order up to the level of `dcopt solve`."
        )
    if on_orders := list(order_limits(model)):
        raise NotApplicableError(f"the policy's regions cannot honour {on_orders[0]!r}, a limit on orders.")
    fresh = replace(model, on_hand=np.zeros(model.shape))
    wanted = np.maximum(2 * reach(fresh, 1), 1.2 * model.lowest[0])
    result = Policy(model=model, _stage=Stage(model, grids_for(model, wanted, _POINTS)), warnings=model.warnings)
    if not model.constraints:
        return result
    problem = Problem(fresh)
    if stuck := sum(bool(inspect(problem, levels[None])[1]) for levels in result(states_of(result))):
        warning = f"In {stuck} of the rows, stock on hand rules out a constraint; the levels come as close as they can."
        return replace(result, warnings=(*model.warnings, warning))
    return result


def _pairs(on_hand: ArrayLike) -> Array:
    stock = np.asarray(on_hand, float)
    if stock.shape[-1:] != (2,) or not np.isfinite(stock).all():
        raise InputError(f"stock on hand must be finite numbers shaped (..., 2), not {stock.shape}.")
    return stock


def rule_of(policy: Policy) -> Rule:
    """A policy on its grid."""
    return policy._stage.rule


def states_of(policy: Policy) -> Array:
    """The model's own stock on hand, and then a grid of states."""
    axes = [grid[-1] * np.array([0.1, 0.3, 0.5, 0.7, 0.9]) for grid in policy._stage.rule.grids]
    return np.vstack([policy.model.on_hand, np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 2)])
