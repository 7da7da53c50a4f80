"""A nested grid search with an exact penalty: one period's decision for an item of two channels.

The period's gain H(y) is concave. So the best levels within reach of stock x are the peak y* if that
is within reach, and else lie on one of the paper's curves z1 and z2, with the other level at a bound.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dcopt.common.values import Array
from dcopt.model import profit
from dcopt.model.catalogue import cover_matrix
from dcopt.model.constraints import Total
from dcopt.model.model import Model
from dcopt.model.problem import Problem

Future = Callable[[Array, Array], Array]  # the discounted value of later periods, by the two covers
Curve = Callable[[int, Array], Array]  # the best level of one channel, by the other channel's level

_POINTS = np.linspace(0, 1, 33)  # each round of a search narrows its interval 16 times
_PENALTY = 1e5  # times a typical cost per unit; above any constraint's price, so the penalty is exact


@dataclass(frozen=True, eq=False)
class Rule:
    """A period's policy: the peak, and each channel's best level at the other channel's grid points."""

    target: Array
    grids: tuple[Array, Array]
    curves: tuple[Array, Array]
    supply: Array  # the most that each channel can order

    def __call__(self, store: Array, online: Array, curve: Curve | None = None) -> tuple[Array, Array]:
        """The levels from this stock on hand. A backlog is filled first, so it counts as no stock."""
        curve = curve or self._interpolated
        lows = np.maximum(store, 0), np.maximum(online, 0)

        def reachable(channel: int, levels: Array) -> Array:
            return np.asarray(np.clip(levels, lows[channel], lows[channel] + self.supply[channel]))

        near = reachable(0, self.target[0]), reachable(1, self.target[1])
        held = near[0] != self.target[0], near[1] != self.target[1]
        first = np.where(held[1], reachable(0, curve(0, near[1])), near[0])
        return first, np.where(held[0] & (first == near[0]), reachable(1, curve(1, near[0])), near[1])

    def _interpolated(self, channel: int, other: Array) -> Array:
        return np.asarray(np.interp(other, self.grids[1 - channel], self.curves[channel]))


def ungrouped(model: Model) -> Model:
    """The model with one constraint for each group of a constraint that has `by`."""
    if not any(each.grouped_by for each in model.constraints.values()):
        return model
    parts = (each.split(name, model) for name, each in model.constraints.items())
    return replace(model, constraints={name: each for part in parts for name, each in part.items()})


def order_limits(model: Model) -> dict[str, Total]:
    """The constraints on orders, which depend on stock on hand."""
    return {name: each for name, each in model.constraints.items() if isinstance(each, Total) and each.on == "orders"}


class Stage:
    """H(y) = C+(y) + `future`, to be maximised within the capacities and the constraints on levels."""

    def __init__(self, model: Model, grids: tuple[Array, Array], future: Future | None = None) -> None:
        self._grids = grids
        self._future = future
        self._matrix = cover_matrix(model)[0]
        self._mismatch = model.mismatch[0]
        self._linear = profit.linear_term(model)[0]
        self._constant = profit.constant_term(model, model.demand).sum()
        self._demands = [model.demand.take(np.array([at])) for at in (0, 1)]
        self._tops = np.minimum(model.capacity[0], [grid[-1] for grid in grids])
        on_orders = order_limits(model)
        self._supply = np.full(2, np.inf)
        for limit in order_limits(ungrouped(model)).values():  # each is a max on one channel
            weights = limit.row_weights(model)[0]
            self._supply[weights > 0] = min(self._supply[weights > 0].item(), (limit.max or 0) / weights.max())
        problem = Problem(model)
        self._rows = []
        for rows in (each for each in problem.rows if each.limit and each.limit[0] not in on_orders):
            terms = [
                rows.terms[name].toarray() if name in rows.terms else np.zeros((rows.bound.size, 2))
                for name in ("level", "cover", "shortage")
            ]
            for weights, bound in zip(np.hstack(terms), rows.bound, strict=True):
                scale = _PENALTY * problem.stake / problem.size.sum() / (np.abs(weights).max() or 1)
                self._rows.append((weights * scale, bound * scale))

    def gain(self, store: Array, online: Array, *, penalised: bool = False) -> Array:
        """H at these levels; if `penalised`, less a steep charge for breaking a constraint."""
        covers = [row[0] * store + row[1] * online for row in self._matrix]
        shorts = [
            demand.shortage(cover[..., None])[..., 0] for demand, cover in zip(self._demands, covers, strict=True)
        ]
        total = self._constant + self._linear[0] * store + self._linear[1] * online
        total = total - self._mismatch[0] * shorts[0] - self._mismatch[1] * shorts[1]
        if self._future is not None:
            total += self._future(*covers)
        for weights, bound in self._rows if penalised else ():
            left = sum(
                weight * values
                for weight, values in zip(weights, (store, online, *covers, *shorts), strict=True)
                if weight
            )
            total -= np.maximum(bound - left, 0)
        return np.asarray(total)

    def curve(self, channel: int, other: Array) -> Array:
        """The best level of `channel` for each level of the other one: the paper's z1 or z2."""
        return self._search(channel, other.ravel())[0].reshape(other.shape)

    def decide(self, store: Array, online: Array) -> tuple[Array, Array]:
        """The best levels from this stock on hand, with no interpolation."""
        return self.rule(store, online, self.curve)

    @cached_property
    def rule(self) -> Rule:
        low, high = 0.0, self._tops[0]
        for _ in range(7):
            stores = low + (high - low) * _POINTS
            onlines, gains = self._search(1, stores)
            best = int(np.argmax(gains))
            low, high = stores[max(best - 1, 0)], stores[min(best + 1, stores.size - 1)]
        curves = self.curve(0, self._grids[1]), self.curve(1, self._grids[0])
        return Rule(np.array([stores[best], onlines[best]]), self._grids, curves, self._supply)

    def _search(self, channel: int, other: Array) -> tuple[Array, Array]:
        """The best level and its gain, along many lines at once."""
        lines = np.arange(other.size)
        held = other[:, None]
        low, high = np.zeros(other.size), np.full(other.size, self._tops[channel])
        # At a constraint the gain has a sharp peak, and comparing lines then needs each peak's exact height.
        for _ in range(10 if self._rows else 7):
            tried = low[:, None] + (high - low)[:, None] * _POINTS
            gains = self.gain(*((tried, held) if channel == 0 else (held, tried)), penalised=True)
            best = np.argmax(gains, axis=1)
            low = tried[lines, np.maximum(best - 1, 0)]
            high = tried[lines, np.minimum(best + 1, _POINTS.size - 1)]
        return tried[lines, best], gains[lines, best]
