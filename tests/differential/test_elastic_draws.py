"""Drawn models with an elasticity, by each route, against a direct search."""

import numpy as np
import pytest
from differential.elasticity import direct_search, draw, earned

import dcopt

GENERAL = [{"solver": "highs"}, {"solver": "highs", "backend": "pyomo"}, {"solver": "clarabel"}]


@pytest.mark.parametrize("seed", range(20, 60))
def test_plans_earn_what_a_direct_search_finds(seed):
    case = draw(seed)
    model, best = case.model(), direct_search(case)
    for route in ({}, GENERAL[seed % (2 if model.integer else 3)])[: 1 + (seed < 32)]:
        if best == -np.inf:
            with pytest.raises(dcopt.InfeasibleError):
                dcopt.solve(model, **route)
            continue
        plan = dcopt.solve(model, **route)
        size = max(abs(best), 1e-3 * case.of("price") @ case.of("usual_level"))
        assert plan.profit == pytest.approx(earned(case, plan.levels.reshape(1, -1), 2e-6)[0], abs=1e-8 * size)
        assert plan.profit >= best - 1e-6 * size
        assert plan.status == "optimal" or plan.solver != "native" or (case.effects.any() and not plan.levels.all())


def test_a_plan_that_a_trace_of_stock_would_beat_is_not_called_optimal():
    case = draw(694)
    plan = dcopt.solve(case.model())
    assert plan.status == "feasible"
    assert plan.profit < direct_search(case) < plan.profit * (1 + 2 * plan.gap)
