"""About where an elastic row's level will lie, which may be far from its base demand."""

from __future__ import annotations

import numpy as np

from dcopt.common.values import LARGEST, Array
from dcopt.model.catalogue import Catalogue
from dcopt.model.profit import constant_term, linear_term


def selling_out(model: Catalogue, demand: Array) -> Array:
    """The levels that equal this much base demand, once they have scaled it."""
    usual = np.where(model.elasticity > 0, model.usual_level, 1)
    exponent = np.log(np.maximum(demand / usual, 1 / LARGEST)) / (1 - model.elasticity)
    return np.asarray(usual * np.exp(np.clip(exponent, -np.log(LARGEST), np.log(LARGEST))))


def on_show(model: Catalogue) -> Array:
    """The levels at which the demand that one more unit draws pays for holding it. They are infinite if it is free."""
    holding = -linear_term(model)
    earned = constant_term(model, model.demand)
    if (straight := getattr(model, "straight", None)) is not None:  # over an order's life
        holding = holding - straight.gain
        earned = earned + straight.constant
    paid_for = selling_out(model, model.elasticity * earned / np.where(holding > 0, holding, np.inf))
    return np.where(holding > 0, paid_for, np.inf)


def within_limits(model: Catalogue, levels: Array, otherwise: Array) -> Array:
    """The levels within capacities, and within any limit on a total by themselves; `otherwise` if still infinite."""
    levels = np.minimum(levels, model.highest)
    for constraint in getattr(model, "constraints", {}).values():
        for side, limits, weights in constraint.on_single_rows(model):
            if side == "max":
                allowed = np.divide(limits, weights, out=np.full(model.shape, np.inf), where=weights > 0)
                levels = np.minimum(levels, allowed + model.lowest)
    return np.asarray(np.maximum(np.where(np.isfinite(levels), levels, otherwise), model.lowest))


def typical_levels(model: Catalogue) -> Array:
    """The larger of the level that meets mean demand, and the one that pays by the demand that it draws."""
    enough = selling_out(model, model.demand.mean)
    return within_limits(model, np.maximum(enough, on_show(model)), enough)
