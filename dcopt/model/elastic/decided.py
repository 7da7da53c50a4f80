"""Base demand that a user's own variables scale and shift, and the plain problem that their values leave."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from dcopt.common.values import Array
from dcopt.demand.demand import Demand
from dcopt.demand.derived import Moved
from dcopt.errors import NotApplicableError
from dcopt.model.arrival.equivalent import as_given, at_arrival
from dcopt.model.catalogue import has_links, looks_ahead, order_cycles
from dcopt.model.elastic.power import is_elastic
from dcopt.model.model import Model
from dcopt.model.problem import Problem
from dcopt.model.rows import SCALE, SHIFT

_LEAST_SCALE = 1e-12  # it stands in for 0, by which no distribution can be divided


def check_decided(model: Model, name: str) -> None:
    """Raise unless the plan is that of one period, whose demand is all that the variable `name` has to move."""
    causes = {
        "an elasticity, since the product of the two is not concave": is_elastic(model),
        "channels that share stock": has_links(model),
        "a lead time, since demand before the order arrives would move too": model.delay.any(),
        "an order that lasts several periods": np.any(order_cycles(model) > 1),
        "sells_until": "sells_until" in model.row_terms,
    }
    if not any(causes.values()):
        causes = {"look_ahead. Set that to false": looks_ahead(model) and at_arrival(model) is not model}
    if cause := next((cause for cause, found in causes.items() if found), None):
        raise NotApplicableError(f"demand_{name} moves one period's demand, and cannot be combined with {cause}.")


def at_values(problem: Problem, values: Mapping[str, Array]) -> Problem:
    """The problem whose base demand is scale × ε + shift, at these values of its `decided` variables."""
    if not problem.decided:
        return problem
    model = as_given(problem.model)
    scale = np.maximum(values.get(SCALE, np.ones(model.present.size)), _LEAST_SCALE)
    shift = values.get(SHIFT, np.zeros(scale.size)) * model.present.ravel()

    def moved(scenarios: Array) -> Array:
        return np.asarray(scale.reshape(*model.shape, 1) * scenarios + shift.reshape(*model.shape, 1))

    every = np.arange(scale.size)
    if model.demand.joint:
        demand = Demand.jointly(moved(model.demand.scenarios))
    else:
        demand = Demand(model.shape, [(every, Moved(model.demand.take(every), scale, shift))])
    model = replace(model, base_demand=demand, season=np.ones((1, model.shape[1])), row_season=np.empty(0))
    plain = Problem(model, None if problem.scenarios is None else moved(problem.scenarios))
    vars(plain)["size"] = np.maximum(plain.size, problem.size)  # a solver's rounding does not shrink with the scale
    return plain
