"""The subproblem's data: each item maximises p·y − Σ k L(z), z = B y, within limits of its own."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Self

import numpy as np

from dcopt.common.tolerances import ON_A_LOT, PROMISE_LEEWAY, ROUNDING
from dcopt.common.values import Array, determinants, inverses, times
from dcopt.demand.demand import Demand
from dcopt.errors import SolverError
from dcopt.model.sharing.pools import Pooled
from dcopt.solving.native.subproblem.elastic import Elastic

_NEAR_SINGULAR = 1e-4  # dividing by less would leave a level fewer digits than LEVEL_PRECISION asks for
_TINY = 1e-100  # stands in for k = 0, so that a ratio is huge instead of undefined


class NotConverged(SolverError):
    """A search of the native solver ran out of steps."""

    def __init__(self, what: str) -> None:
        super().__init__(f"native did not converge on {what}. Use the solver highs or clarabel.")


@dataclass(frozen=True, eq=False)
class ByItem:
    """Arrays whose first axis runs over items."""

    def take(self, items: Array) -> Self:
        """These items, in this order, as copies."""
        parts = {each.name: getattr(self, each.name) for each in fields(self)}
        return type(self)(**{name: _taken(part, items) for name, part in parts.items()})


def _taken(part: Array | Demand | ByItem | Pooled | Elastic | None, items: Array) -> object:
    if isinstance(part, Demand):
        return part.take(items[:, None] * part.shape[1] + np.arange(part.shape[1]))
    if isinstance(part, ByItem | Pooled | Elastic):
        return part.take(items)
    return None if part is None else part.take(items, axis=0)


@dataclass(frozen=True, eq=False)
class Gains(ByItem):
    """The objective's coefficients. A price on a shared limit changes these, and nothing else."""

    linear: Array  # p
    mismatch: Array  # k

    def value(self, levels: Array, shortage: Array) -> Array:
        """Each item's p·y − Σ k L."""
        return per_item(self.linear * levels - self.mismatch * shortage)


@dataclass(frozen=True, eq=False)
class Covers(ByItem):
    """The bounds that service levels put on z."""

    low: Array
    high: Array


@dataclass(frozen=True, eq=False)
class Fills(ByItem):
    """Fill rates, as L(z) ≤ `allowance` + `share` × (y − z). The allowance is infinite in a row with none."""

    share: Array  # of demand that may go unmet
    allowance: Array
    guess: Array  # of the least z that meets it; each search leaves its result here for the next

    def room(self, levels: Array, cover: Array, shortage: Array) -> Array:
        return np.asarray(self.allowance + self.share * (levels - cover) - shortage)


@dataclass(frozen=True, eq=False)
class Lots(ByItem):
    """The orders that exist: none, or at least `minimum`, and in multiples of `pack` where that is not 0."""

    on_hand: Array
    pack: Array
    minimum: Array  # itself a multiple of the pack

    def below(self, levels: Array) -> Array:
        """The highest possible levels that do not pass these."""
        order = self._rounded(levels, np.floor)
        return np.where(order < self.minimum, self.on_hand, np.where(self.pack > 0, self.on_hand + order, levels))

    def above(self, levels: Array) -> Array:
        """The lowest possible levels that reach these."""
        order = self._rounded(levels, np.ceil)
        least = self.on_hand + np.where(order > 0, self.minimum, 0)
        return np.asarray(np.maximum(least, np.where(self.pack > 0, self.on_hand + order, levels)))

    def _rounded(self, levels: Array, direction: np.ufunc) -> Array:
        order = levels - self.on_hand
        return np.where(self.pack > 0, direction(order / np.where(self.pack > 0, self.pack, 1)) * self.pack, order)

    def around(self, levels: Array, size: Array) -> tuple[Array, Array]:
        """The possible levels next below and next above. A level that is one but for rounding gets it twice."""
        noise = np.minimum(ON_A_LOT * size + ROUNDING * np.abs(levels), np.maximum(self.pack, self.minimum) / 4)
        down, up = self.below(levels + noise), self.above(levels - noise)
        whole = np.where(up != levels - noise, up, np.where(down != levels + noise, down, levels))
        return np.where(down < up, down, whole), np.where(down < up, up, whole)


@dataclass(frozen=True, eq=False)
class Items(ByItem):
    """Arrays are (items, channels)."""

    demand: Demand
    matrix: Array  # B = I − G
    size: Array
    low: Array
    high: Array  # finite
    covers: Covers | None = None
    fills: Fills | None = None
    lots: Lots | None = None
    pooled: Pooled | None = None  # where channels share stock, a shortage depends on several covers
    elastic: Elastic | None = None

    def within(self, low: Array, high: Array) -> Items:
        return replace(self, low=low, high=high)

    def shortage(self, levels: Array) -> Array:
        if self.elastic is not None:
            return self.elastic.shortage(self.demand, levels, times(self.matrix, levels))
        plain = self.demand.shortage(times(self.matrix, levels))
        return plain if self.pooled is None else self.pooled.shortage(plain, levels)

    def tangents(self, levels: Array) -> tuple[Array, Array]:
        """The shortages of items that share stock or have an elasticity, and their gradients in the levels."""
        if self.pooled is not None:
            return self.pooled.tangents(self.demand, self.matrix, levels)
        assert self.elastic is not None
        point = self.elastic.off_zero(clip(levels, self.low, self.high))
        at = self.elastic.at(self.demand, point, times(self.matrix, point))
        slopes = at.per_cover[..., None] * self.matrix + (at.per_scale * at.slope)[..., None] * np.eye(point.shape[-1])
        return at.value + times(slopes, levels - point), slopes

    @property
    def source(self) -> Pooled | Elastic | None:
        """What makes some shortages depend on more than a cover."""
        return self.pooled or self.elastic

    @property
    def guess(self) -> Array:
        """Where the last search of such items ended."""
        assert self.source is not None
        return self.source.guess

    @property
    def concave(self) -> bool:
        return self.elastic is None or self.elastic.chord is not None

    @cached_property
    def least_shortage(self) -> Array:
        """An elastic row's shortage is net of what its demand earns, and so may be negative."""
        if self.elastic is None:
            return np.zeros(self.low.shape)
        knee = 0 if self.elastic.knee is None else self.elastic.knee
        return np.asarray(-np.maximum(self.elastic.earned, 0) * self.elastic.curve.at(np.maximum(self.high, knee))[0])

    def tangent(self, gains: Gains, levels: Array) -> tuple[Array, Array]:
        """The same for each item's objective."""
        shortage, slopes = self.tangents(levels)
        return gains.value(levels, shortage), gains.linear - times(slopes.swapaxes(1, 2), gains.mismatch)

    def value(self, gains: Gains, levels: Array) -> Array:
        """Each item's objective, or −∞ where the levels break one of its promises."""
        shortage = self.shortage(levels)
        value = gains.value(levels, shortage)
        return np.where(self.allow(levels, shortage), value, -np.inf) if self.covers or self.fills else value

    def allow(self, levels: Array, shortage: Array | None = None) -> Array:
        """Whether each item's levels keep its service levels and fill rates."""
        if self.covers is None and self.fills is None:
            return np.ones(len(levels), bool)
        cover = times(self.matrix, levels)
        room = np.full(levels.shape, np.inf)
        if self.covers is not None:
            room = np.minimum(cover - self.covers.low, self.covers.high - cover)
        if self.fills is not None:
            shortage = self.demand.shortage(cover) if shortage is None else shortage
            room = np.minimum(room, self.fills.room(levels, cover, shortage))
        return ~in_any_channel(room < -self.leeway(levels))

    def leeway(self, levels: Array) -> Array:
        """By how much rounding may pass a limit on a cover, which large levels of other channels can dominate."""
        return np.asarray(PROMISE_LEEWAY * (self.size + times(np.abs(self.matrix), np.abs(levels)) / 100))

    @cached_property
    def diagonal(self) -> Array:
        return np.ascontiguousarray(np.diagonal(self.matrix, axis1=1, axis2=2))

    @cached_property
    def general_rows(self) -> Array:
        """The rows whose shortage needs `tangents`."""
        if self.elastic is not None:
            return np.asarray(self.elastic.elasticity > 0)
        return np.zeros(self.low.shape, bool) if self.pooled is None else self.pooled.rows

    @cached_property
    def singular(self) -> Array:
        """The items that the quick methods cannot take: B is singular, stock brings no cover, or needs `tangents`."""
        flat = in_any_channel((self.diagonal < _NEAR_SINGULAR) | self.general_rows)
        return np.asarray(flat | (np.abs(determinants(self.matrix)) < _NEAR_SINGULAR))

    @cached_property
    def inverse(self) -> Array:
        return inverses(self.matrix)

    @cached_property
    def cover_range(self) -> tuple[Array, Array]:
        """A finite box that holds every feasible z."""
        up, down = np.maximum(self.matrix, 0), np.minimum(self.matrix, 0)
        low, high = times(up, self.low) + times(down, self.high), times(up, self.high) + times(down, self.low)
        if self.covers is None:
            return low, high
        return np.maximum(low, self.covers.low), np.minimum(high, self.covers.high)


def critical_cover(demand: Demand, gain: Array, mismatch: Array) -> Array:
    """The least z at which F(z) reaches gain / k; infinite where that ratio leaves (0, 1]."""
    ratio = gain / np.maximum(mismatch, _TINY)
    above = ratio > 1
    if not (outside := above | (ratio <= 0)).any():
        return demand.quantile(ratio)
    cover = demand.quantile(np.where(outside, 0.5, ratio))
    return np.where(outside, np.where(above, np.inf, -np.inf), cover)


def clip(values: Array, low: Array | float, high: Array | float) -> Array:
    """`np.clip` without its overhead, which dominates on small arrays."""
    return np.asarray(np.minimum(np.maximum(values, low), high))


def per_item(values: Array) -> Array:
    """The sum over channels. With so few, a product is several times faster than `sum`."""
    return values[..., 0] if values.shape[-1] == 1 else np.asarray(values @ np.ones(values.shape[-1]))


def in_any_channel(mask: Array) -> Array:
    found = mask[:, 0]
    for channel in range(1, mask.shape[1]):
        found = found | mask[:, channel]
    return found
