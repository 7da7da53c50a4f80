"""The scale s = (y / usual_level) ^ elasticity of base demand, and the shortage of demand that is scaled."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dcopt.common.tolerances import ROUNDING
from dcopt.common.values import Array
from dcopt.demand.demand import Demand
from dcopt.model.catalogue import Catalogue


def is_elastic(model: Catalogue) -> bool:
    """Whether any row has an elasticity."""
    return bool(model.elasticity.any())


def scales(model: Catalogue, levels: Array) -> Array | float:
    """What these levels multiply base demand by. A backlog is no stock on show."""
    if not is_elastic(model):
        return 1.0
    usual = np.where(model.elasticity > 0, model.usual_level, 1)
    return np.asarray((np.maximum(levels, 0) / usual) ** model.elasticity)


def per_scale(values: Array, scale: Array | float) -> Array:
    """Quantities in units of base demand. They count as 0 where there is no demand at all."""
    return np.asarray(values / (scale if np.isscalar(scale) else np.where(scale > 0, scale, np.inf)))


def scaled_shortage(demand: Demand, cover: Array, scale: Array | float) -> Array:
    """E(s ε − z)+ = s L(z / s): the perspective of L, which is convex in z and s together."""
    shortage = scale * demand.shortage(per_scale(cover, scale))
    return np.asarray(shortage if np.isscalar(scale) else np.where(scale > 0, shortage, np.maximum(-cover, 0)))


def stands_alone(model: Catalogue) -> Array:
    """The elastic rows whose z / s rises with their own level and depends on no other."""
    own = np.einsum("ijj->ij", model.stock_effect)
    drawn_by_others = np.count_nonzero(model.stock_effect, axis=2) > (own != 0)
    return np.asarray((model.elasticity > 0) & ~drawn_by_others & (own < 1))


def covers_for(model: Catalogue, positions: Array, ratios: Array) -> Array:
    """The covers at which z / s reaches these ratios, at the positions that stand alone. Others keep their ratio."""
    if not is_elastic(model):
        return ratios
    covers = ratios.copy()
    moved = stands_alone(model).flat[positions] & (ratios > 0)
    at = positions[moved]
    usual = model.usual_level.flat[at] * (1 - np.einsum("ijj->ij", model.stock_effect).flat[at])
    covers[moved] = usual * (ratios[moved] / usual) ** (1 / (1 - model.elasticity.flat[at]))
    return covers


class Curve(NamedTuple):
    """The scale as solvers see it: straight from 0 to the `least` level above 0, so that its slope is finite."""

    elasticity: Array
    usual: Array
    least: Array

    def at(self, levels: Array) -> tuple[Array, Array]:
        """The scale and its slope."""
        beyond = np.maximum(levels, self.least)
        scale = (beyond / self.usual) ** self.elasticity
        straight = (levels < self.least) & (self.elasticity > 0)
        per_level = scale / beyond
        return np.where(straight, per_level * levels, scale), np.where(straight, 1, self.elasticity) * per_level

    def too_low(self, levels: Array) -> Array:
        """The levels on the straight piece, which only a relaxation has."""
        return np.asarray((self.elasticity > 0) & (levels != 0) & (levels < self.least * (1 - ROUNDING)))

    def halves(self, low: Array, high: Array, split: Array, rows: Array) -> list[tuple[Array, Array]]:
        """Two boxes that part at `split` in some rows. Neither has any of the straight piece that it lies on."""
        below = split < self.least
        end = np.where(below, low, split)
        start = np.where(below, np.minimum(self.least, high), split)
        return [(low, np.where(rows, end, high)), (np.where(rows, start, low), high)]

    def chord(self, low: Array, high: Array) -> tuple[Array, Array]:
        """The intercept and the slope of the highest line that stays below the curve between these levels."""
        wide = np.isfinite(high) & (high > low)
        end = np.where(wide, high, low)
        first = self.at(low)[0]
        slope = (self.at(end)[0] - first) / np.where(wide, end - low, 1)
        return first - slope * low, slope
