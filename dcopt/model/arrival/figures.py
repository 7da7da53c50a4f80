"""Profit per period at true costs, whatever the objective counts."""

from __future__ import annotations

import numpy as np

from dcopt.common.values import Array
from dcopt.model import profit
from dcopt.model.arrival.equivalent import as_given, at_arrival, at_true_costs
from dcopt.model.arrival.models import Cycle
from dcopt.model.model import Model
from dcopt.model.supply.fees import FEES, Fees


def profit_per_period(model: Model, levels: Array) -> float:
    if not isinstance(at_arrival(model), Cycle):
        return profit.profit(at_true_costs(model), levels)
    parts = parts_per_period(model, levels)
    costs = (*profit.PARTS[1:], FEES)
    return sum(-value if name in costs else value for name, value in parts.items())


def parts_per_period(model: Model, levels: Array) -> dict[str, float]:
    """A row's figures are means over its cycle, and fees and savings are spread over its order's life."""
    if not isinstance(cycle := at_arrival(model), Cycle):
        return profit.parts(at_true_costs(model), levels)
    given, periods = cycle.outcomes.course.model, cycle.outcomes.totals.periods
    means = cycle.outcomes.means(levels)
    orders = levels - cycle.on_hand
    parts = profit.cash_flows(given, means.level, means.base_demand, means.shortage)
    parts["purchases"] = parts["purchases"] + means.written_off
    if isinstance(fees := cycle.unweighed.terms.get(FEES), Fees):
        parts["purchases"] = parts["purchases"] - fees.saved(cycle, orders) / periods
        parts[FEES] = fees.charged(cycle, orders) / periods
    parts |= {name: term.values(cycle, levels, cycle.demand) / periods for name, term in as_given(model).terms.items()}
    return {name: float(np.sum(part)) for name, part in parts.items()}
