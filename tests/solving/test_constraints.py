import itertools
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from support import EVERY, GENERAL, MODELS, cash_flows, needs, route

import dcopt
from dcopt.model.profit import profits

ONLINE = {"channel": "online"}
HIGHS = [route("highs", "cvxpy"), route("highs", "pyomo")]
LIMITS = [
    (dcopt.Budget(max=15000), "max"),
    (dcopt.Budget(max=12000, on="orders"), "max"),
    (dcopt.Budget(min=21000), "min"),
    (dcopt.Linear(weights={"store": 1, "online": -2}, min=0, max=500), "min"),
    (dcopt.Linear(weights=2, max=600, where=ONLINE, on="orders"), "max"),
    (dcopt.ServiceLevel(min=0.99), "min"),
    (dcopt.ServiceLevel(max=0.8), "max"),
    (dcopt.FillRate(min=0.9995), "min"),
]


@pytest.mark.parametrize("route", EVERY)
@pytest.mark.parametrize(("constraint", "side"), LIMITS)
def test_shadow_prices_are_finite_differences(constraint, side, route):
    model, limit = dcopt.paper_model(x1=100, x2=-40), getattr(constraint, side)
    step = 1e-5 if 0 < limit < 1 else 1
    low, plan, high = (
        dcopt.solve(model.with_constraints(it=replace(constraint, **{side: limit + change})), **route)
        for change in (-step, 0, step)
    )
    report = plan.constraints["it"]
    assert report.binding
    assert report.value == pytest.approx(limit, rel=1e-7, abs=1e-5)
    assert report.shadow_price == pytest.approx((high.profit - low.profit) / (2 * step), rel=0.005)


@pytest.mark.parametrize("route", EVERY)
@pytest.mark.parametrize("on_hand", [0, 450])
def test_the_capacity_price_is_a_finite_difference(on_hand, route):
    plan, wider = (dcopt.solve(dcopt.paper_model(M1=capacity, x1=on_hand), **route) for capacity in (450, 450.1))
    assert plan.capacity_price[0] == pytest.approx([(wider.profit - plan.profit) / 0.1, 0], rel=0.002)


@pytest.mark.parametrize("route", EVERY)
def test_a_slack_constraint_has_no_price(route):
    plan = dcopt.solve(
        dcopt.paper_model().with_constraints(cash=dcopt.Budget(max=1e5), easy=dcopt.ServiceLevel(min=0.5)), **route
    )
    assert [(each.binding, each.shadow_price) for each in plan.constraints.values()] == [(False, 0), (False, 0)]
    assert plan.constraints["cash"].value == pytest.approx(20 * 592.55 + 16 * 388.536, abs=0.5)


@pytest.mark.parametrize("route", EVERY)
def test_a_promise_on_discrete_demand_binds_without_a_price(route):
    shop = {"price": 2, "cost": 1, "unmet": "lost", "base_demand": dcopt.Poisson(6)}
    model = dcopt.build(discount=0, channels={"shop": shop}, constraints={"it": dcopt.ServiceLevel(min=0.9)})
    plan = dcopt.solve(model, **route)
    assert plan.levels.item() == pytest.approx(9)
    assert (plan.constraints["it"].binding, plan.constraints["it"].shadow_price) == (True, None)


@pytest.mark.parametrize("route", GENERAL)
@pytest.mark.parametrize("formulation", ["cuts", "scenarios"])
def test_cvar_is_the_mean_of_the_worst_scenarios(formulation, route):
    model = dcopt.paper_model()
    scenarios = dcopt.sample(model, 200)

    def solved(floor):
        limited = model.with_constraints(risk=dcopt.CVaR(min=floor, tail=0.1))
        return dcopt.solve(limited, scenarios=scenarios, formulation=formulation, **route)

    free = solved(-1e6)
    floor = free.constraints["risk"].value + 20
    low, plan, high = (solved(floor + change) for change in (-1, 0, 1))
    for each in (free, plan):
        assert each.constraints["risk"].value == pytest.approx(
            np.sort(cash_flows(model, each.levels, scenarios))[:20].mean()
        )
    assert plan.constraints["risk"].value == pytest.approx(floor)
    assert (
        high.objective - plan.objective - 1e-4
        <= plan.constraints["risk"].shadow_price
        <= plan.objective - low.objective + 1e-4
    )
    assert plan.objective < free.objective


def test_cvar_asks_for_scenarios_and_says_so():
    model = dcopt.paper_model().with_constraints(risk=dcopt.CVaR(min=0, tail=0.05, where=ONLINE))
    assert (dcopt.solve(model).method, dcopt.solve(model).samples) == ("saa", 2000)
    with pytest.raises(dcopt.InputError, match="risk is defined on scenarios"):
        dcopt.solve(model, method="exact")


@pytest.mark.parametrize("route", [route("native"), *HIGHS])
@pytest.mark.parametrize("seed", range(8))
def test_case_packs_and_minimum_orders_match_enumeration(seed, route):
    rng = np.random.default_rng(seed)
    packs, least, on_hand = rng.choice([24, 50, 90], 2), rng.choice([0, 300, 520], 2), rng.choice([0, 35, 200])
    model = dcopt.paper_model(x1=float(on_hand), x2=-10.0 * seed, M2=None if seed % 2 else 1000)
    model = replace(model, case_pack=packs[None], min_order=least[None])
    model = model.with_constraints(cash=dcopt.Budget(max=float(rng.uniform(11000, 20000)), on="orders"))
    choices = [
        [order for order in range(0, 20000 // 16 + 1, pack) if not 0 < order < low]
        for pack, low in zip(packs, least, strict=True)
    ]
    orders = np.array(list(itertools.product(*choices)))[:, None, :]
    levels = orders + model.on_hand
    allowed = ((levels >= 0) & (levels <= model.capacity)).all(axis=(1, 2)) & (
        orders[:, 0] @ [20, 16] <= model.constraints["cash"].max
    )
    best = levels[allowed][np.argmax(profits(model, levels[allowed]).sum(axis=(1, 2)))]
    plan = dcopt.solve(model, **route)
    assert plan.levels.tolist() == best.tolist()
    assert plan.gap <= 1e-6
    held = not np.array_equal(plan.levels, dcopt.solve(model.with_constraints(cash=None)).levels)
    assert (plan.constraints["cash"].binding, plan.constraints["cash"].shadow_price > 0) == (held, held)


@pytest.mark.parametrize("solver", ["clarabel", *(pytest.param(s, marks=needs(s)) for s in ("ecos", "ipopt"))])
def test_a_solver_that_cannot_do_integers_says_so(solver):
    with pytest.raises(dcopt.InputError, match="cannot solve integer programs"):
        dcopt.solve(dcopt.paper_model().with_values({"store.case_pack": 12}), solver=solver)


@pytest.mark.parametrize("route", [route("native"), *HIGHS])
def test_a_loose_gap_is_reported_and_holds(route):
    model = dcopt.load(MODELS / "catalogue.toml").with_values({"store.case_pack": 6, "online.case_pack": 4})
    loose, tight = (dcopt.solve(model, mip_gap=gap, **route) for gap in (0.05, 1e-5))
    assert tight.profit - loose.profit <= (loose.gap + 1e-9) * loose.profit
    assert loose.gap <= 0.05
    assert not np.any(tight.orders % np.where(model.present, model.case_pack, 1))


@pytest.mark.parametrize("route", HIGHS)
def test_running_out_of_time_gives_no_plan(route):
    model = dcopt.load(MODELS / "catalogue.toml").with_values({"store.case_pack": 6})
    with pytest.raises(dcopt.SolverError, match="time limit before it found a plan"):
        dcopt.solve(model, time_limit=1e-9, **route)


@pytest.mark.parametrize("route", EVERY)
def test_a_budget_of_zero_binds_without_a_price(route):
    report = dcopt.solve(
        dcopt.paper_model().with_constraints(it=dcopt.Budget(max=0, on="orders")), **route
    ).constraints["it"]
    assert (report.binding, report.shadow_price) == (True, None)


def test_routes_agree_on_a_fill_rate_where_expected_demand_would_be_negative():
    model = dcopt.paper_model(a2=0.9, a1=0.1, r2=16, l2=2, x2=10, M1=2000, r1=60)
    model = model.with_constraints(fill=dcopt.FillRate(min=0.5, where=ONLINE))
    assert dcopt.evaluate(model, [600, 10]).constraints["fill"].met is False
    assert dcopt.solve(model).profit == pytest.approx(dcopt.solve(model, solver="highs").profit)


@pytest.mark.parametrize("route", EVERY)
def test_a_promise_holds_where_its_quantile_is_next_to_nothing(route):
    demand = dcopt.Gamma(170, 1360)  # its median is 3e-16
    shop = dcopt.Channel(price=3, cost=2.9, holding=5, unmet="lost", base_demand=demand)
    model = dcopt.build(discount=0.9, channels={"shop": shop}).with_constraints(half=dcopt.ServiceLevel(min=0.5))
    [[level]] = dcopt.solve(model, **route).levels
    assert stats.gamma.cdf(level, 1 / 64, scale=170 * 64) >= 0.5
    assert level < 0.01
