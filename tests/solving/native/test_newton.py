"""A few limits on many items: Newton's steps must save trials, and change no plan."""

import numpy as np
import pytest
import shop
from catalogues import catalogue

import dcopt
from dcopt.solving.native.pricing import quasi_newton
from dcopt.solving.native.pricing.lagrangian import Lagrangian


def awkward(seed):
    """Limits that repeat, hold on both sides, or cover few items. They are set round a plan, so one exists."""
    rng = np.random.default_rng(seed)
    rows = shop.table(
        120, 1 + seed % 3, seed, suppliers=8, family=["negative_binomial", "normal", "gamma"][seed // 3 % 3]
    )
    rows[["price", "cost", "holding", "penalty"]] *= np.tile(10 ** rng.uniform(-1, 3, 120), 1 + seed % 3)[:, None]
    rows["capacity"] = 20 * rows["mean"]
    model = shop.model(rows).with_constraints(cash=None)
    levels = np.maximum(dcopt.solve(model).levels * rng.uniform(0.4, 1.3, model.shape), model.on_hand)
    limits = {}
    for at in range(rng.integers(2, 4)):
        keys = {"weights": ["cost", "volume"][rng.integers(2)]}
        keys |= [{}, {"where": {"supplier": f"s00{at}"}}, {"where": {"channel": "store"}}][rng.integers(3)]
        value = dcopt.evaluate(model.with_constraints(it=dcopt.Linear(max=1, **keys)), levels).constraints["it"].value
        limits[f"c{at}"] = dcopt.Linear(
            **keys, **dict.fromkeys([["max"], ["max"], ["min", "max"]][rng.integers(3)], value)
        )
    return model.with_constraints(**limits)


@pytest.mark.parametrize("seed", range(9))
def test_awkward_limits_get_the_same_plan_without_newton(seed, monkeypatch):
    plan = dcopt.solve(model := awkward(seed), solver="native")
    monkeypatch.setattr(quasi_newton, "MOST_LIMITS", 0)
    assert plan.status == "optimal"
    assert plan.profit == pytest.approx(dcopt.solve(model, solver="native").profit, rel=1e-8)


def test_three_limits_take_few_trials(monkeypatch):
    model, trials, respond = catalogue(200, normal=True)[0], [], Lagrangian.respond
    monkeypatch.setattr(Lagrangian, "respond", lambda *given: trials.append(None) or respond(*given))
    plan = dcopt.solve(model, solver="native")
    assert len(trials) <= 25
    # The catalogue's limits were taken from the plan at these prices, and rounded.
    assert [each.shadow_price for each in plan.constraints.values()] == pytest.approx([0.15, 1.5, 2.0], rel=5e-3)
