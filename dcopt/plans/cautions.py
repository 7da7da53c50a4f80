"""Warnings for a plan that leaves the paper's assumptions, or what the data have shown."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from dcopt.common.display import amount
from dcopt.common.values import Array, times
from dcopt.model import profit
from dcopt.model.catalogue import cycle, first_row
from dcopt.model.model import Model

FIRST_PERIOD_ONLY = "This plan ignores the later periods of the season. To allow for them, give a horizon."
# Normal demand can always go negative, so only a chance that matters is worth a warning.
_NEGATIVE = 1e-3


def cautions(model: Model, levels: Array) -> Iterator[str]:
    """One sentence for each kind of concern, naming the first row and counting the others."""
    yield from model.warnings
    for doubt, rows in model.doubts.items():
        yield f"For {first_row(model, rows)[1]}, {doubt}."

    if (over := model.on_hand > model.capacity).any():
        name = first_row(model, over)[1]
        yield f"Stock on hand is above capacity in {name}. It is kept, and nothing is ordered there."

    chance = chance_of_negative_demand(model, levels)
    if (negative := chance > _NEGATIVE).any():
        at, name = first_row(model, negative)
        yield (
            f"Demand in {name} can go negative at this plan, with a chance of {chance.flat[at]:.2%}. "
            "The paper rules that out; here it counts as returned goods."
        )

    if (full := model.present & (levels == model.capacity) & (levels > model.lowest)).any():
        # The worth of one more unit, leaving out the shortages that it prevents in its own channel.
        service = profit.service_levels(model, levels)
        relief = model.mismatch * (1 - service)
        across = model.stock_effect.swapaxes(1, 2) * (1 - np.eye(len(model.channels)))
        if (driven := full & (service > 0.9) & (profit.linear_term(model) > times(across, relief))).any():
            yield (
                f"The level of {first_row(model, driven)[1]} ran to its capacity, because the stock effect outweighs "
                "the cost of overstock. Check that the effect still holds at so high a level."
            )

    slack = 1e-6 * np.abs(levels)
    if (unseen := (np.maximum(levels, 0) < model.seen_min - slack) | (levels > model.seen_max + slack)).any():
        at, name = first_row(model, unseen)
        yield (
            f"The level {amount(levels.flat[at])} of {name} is outside the stock levels that the fit saw, "
            f"{amount(model.seen_min.flat[at])} to {amount(model.seen_max.flat[at])}. Demand there is extrapolated."
        )

    if cycle(model) > 1:
        yield FIRST_PERIOD_ONLY


def chance_of_negative_demand(model: Model, levels: Array) -> Array:
    """P(G y + ε < 0)."""
    return model.demand.cdf(-times(model.stock_effect, levels) - 1e-9 * (np.abs(model.demand.mean) + 1e-9))
