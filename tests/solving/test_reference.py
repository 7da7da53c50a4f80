"""Every route against answers from outside the package."""

import numpy as np
import pytest
from support import ANSWERS, EVERY, GENERAL, INSTALLED, VARIANTS, reference, table2

import dcopt

UNCONSTRAINED = [name for name, answer in ANSWERS.items() if "shadow_price" not in answer]
LOG_MEAN = np.exp(6 + 0.3**2 / 2)
# Snyder and Shen, Fundamentals of Supply Chain Theory, by way of stockpyl's tests.
TEXTBOOK = [
    (0.18, 0.7, dcopt.Normal(50, 8), 56.603956, 1.997605),
    (1, 4, dcopt.Poisson(6), 8, 3.570107),
    (1, 0.1765, dcopt.LogNormal(LOG_MEAN, LOG_MEAN * np.sqrt(np.expm1(0.09))), 295.626645, 29.442544),
    (5e5, 1e6, dcopt.Samples(range(1, 9), [0.25, 0.05, 0.1, 0.2, 0.15, 0.1, 0.1, 0.05]), 5, 1_225_000),
]


@pytest.mark.parametrize("route", EVERY)
@pytest.mark.parametrize("name", ANSWERS)
def test_exact_and_sampled_plans(name, route):
    model, answer = reference(name), ANSWERS[name]
    plan, levels = dcopt.solve(model, method="exact", **route), list(answer["levels"].values())
    assert (plan.status, plan.method, plan.solver) == ("optimal", "exact", route["solver"])
    assert plan.levels[0] == pytest.approx(levels, abs=0.02)
    assert plan.profit == pytest.approx(answer["profit"], rel=1e-7)
    assert plan.service_level[0] == pytest.approx(list(answer["service_level"].values()), abs=1e-4)
    assert plan.gap < 1e-8
    assert np.all(plan.levels <= model.capacity)
    for constraint, price in answer.get("shadow_price", {}).items():
        assert plan.constraints[constraint].binding
        assert plan.constraints[constraint].shadow_price == pytest.approx(price, rel=0.01)
    assert dcopt.solve(model, samples=2000, **route).levels[0] == pytest.approx(levels, abs=1)


@pytest.mark.parametrize("route", EVERY)
@pytest.mark.parametrize(("holding", "penalty", "demand", "level", "cost"), TEXTBOOK)
def test_textbook_newsvendors(holding, penalty, demand, level, cost, route):
    channel = {
        "price": 0,
        "cost": 0,
        "unmet": "backorder",
        "holding": holding,
        "penalty": penalty,
        "base_demand": demand,
    }
    model = dcopt.build(discount=0.9, channels={"shop": channel})
    plan = dcopt.solve(model, **route)
    assert plan.levels.item() == pytest.approx(level, abs=0.02)
    assert plan.profit == pytest.approx(-cost, rel=1e-6)
    assert plan.service_level.item() >= penalty / (holding + penalty) - 1e-4
    assert dcopt.solve(model, samples=2000, **route).levels.item() == pytest.approx(level, abs=1)


@pytest.mark.parametrize("name", ANSWERS)
def test_all_solvers_and_formulations_agree_on_the_same_scenarios(name):
    model = reference(name)
    scenarios = dcopt.sample(model, 200, seed=1, sampling="random")
    default = dcopt.solve(model, scenarios=scenarios)
    for route in INSTALLED:
        for formulation in ("cuts", "scenarios"):
            plan = dcopt.solve(model, scenarios=scenarios, formulation=formulation, **route)
            assert plan.objective == pytest.approx(default.objective, rel=1e-7)


@pytest.mark.parametrize("route", EVERY)
@pytest.mark.parametrize(("store", "online"), VARIANTS)
def test_solvers_find_the_closed_form_on_random_models(store, online, route):
    rng = np.random.default_rng(1)
    for _ in range(4):
        model = dcopt.paper_model(**table2(rng, a1=rng.uniform(0.1, 0.15), unmet1=store, unmet2=online))
        assert dcopt.solve(model, **route).levels == pytest.approx(dcopt.closed_form(model), abs=0.02)


@pytest.mark.parametrize("route", EVERY)
@pytest.mark.parametrize(("money", "units"), [(100, 1), (1000, 1e-3), (1e-4, 1e4), (1e5, 1e3)])
def test_units_do_not_matter(money, units, route):
    prices = {"r1": 36, "c1": 20, "h1": 2, "l1": 36, "r2": 32, "c2": 16, "h2": 1.5, "l2": 24}
    sizes = {"v1": 150, "u1": 500, "v2": 150, "u2": 400, "M1": 1000, "M2": 1000}
    model = dcopt.paper_model(**{k: v * money for k, v in prices.items()}, **{k: v * units for k, v in sizes.items()})
    plan = dcopt.solve(model.with_constraints(cash=dcopt.Budget(max=15000 * money * units)), **route)
    assert plan.levels[0] / units == pytest.approx([500.77, 311.538], abs=0.02)
    assert plan.constraints["cash"].shadow_price == pytest.approx(0.5158, rel=0.01)


@pytest.mark.parametrize("route", EVERY)
@pytest.mark.parametrize("capacity", [None, 1e6, 1e12])
def test_a_missing_or_distant_capacity_changes_nothing(capacity, route):
    model = reference("normal_and_gamma").with_values({"M1": capacity, "M2": capacity})
    assert dcopt.solve(model, **route).levels[0] == pytest.approx([538.12, 388.61], abs=0.02)


@pytest.mark.parametrize("route", EVERY)
@pytest.mark.parametrize("capacity", [1e5, 1e8])
def test_a_level_runs_to_a_distant_capacity(capacity, route):
    plan = dcopt.solve(dcopt.paper_model(a1=0.3, a2=0, M1=capacity), **route)
    assert plan.levels[0, 0] == capacity
    assert plan.levels[0, 1] == pytest.approx(dcopt.solve(dcopt.paper_model(a1=0.3, a2=0)).levels[0, 1], abs=0.1)


@pytest.mark.parametrize("route", GENERAL)
def test_a_singular_matrix_is_no_obstacle_to_general_solvers(route):
    model = dcopt.paper_model(a1=0.5, b1=0.5, a2=0.5, b2=0.5)
    grid = np.stack(np.meshgrid(*[np.linspace(0, 1000, 401)] * 2), axis=-1).reshape(-1, 1, 2)
    best = dcopt.model.profit.profits(model, grid).sum(axis=(1, 2)).max()
    assert best - 1e-6 <= dcopt.solve(model, **route).profit <= best + 1
