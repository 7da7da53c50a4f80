"""`ships_from`, against programs and simulations that are written from the cash flows."""

import itertools
import pickle
import runpy

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo
import pytest
import web_shops
from cash_flows import FAMILIES, all_scenarios, errors, scenario_profit, shop
from scipy import stats
from support import EVERY, MODELS, VARIANTS

import dcopt

LOST = ("lost", "lost")


def counts(own_stock=True, **web):
    store = {"price": 15, "cost": 8, "holding": 0.8, "unmet": "lost", "base_demand": dcopt.Poisson(6), "case_pack": 1}
    web = (
        store
        | {"price": 14, "holding": 0.7, "base_demand": dcopt.Poisson(4), "ships_from": "store", "ship_cost": 1}
        | web
    )
    return dcopt.build(discount=0.95, channels={"store": store, "web": web | ({} if own_stock else {"capacity": 0})})


def every_level(model, most=30):
    web = range(1 + (most if model.capacity[0, 1] else 0))
    return [
        dcopt.analysis.evaluation.Stocking(model=model, levels=np.array([each], float), constraints={})
        for each in itertools.product(range(most), web)
    ]


@pytest.mark.parametrize("own_stock", [False, True])
@pytest.mark.parametrize(("at", "kind"), list(enumerate(FAMILIES)))
def test_every_family_agrees_with_the_scenario_program(at, kind, own_stock):
    model = shop([at, own_stock], (FAMILIES[at * 5 % len(FAMILIES)], kind), VARIANTS[at % 4], own_stock)
    assert max(errors(model, 45)) < 1e-4


@pytest.mark.parametrize("seed", range(8))
def test_three_channels_are_served_in_the_order_of_their_gains(seed):
    model = shop(seed, ["samples"] * 3, [*VARIANTS[seed % 4], "lost"], own_stock=seed % 2)
    assert max(errors(model)) < 2e-5


@pytest.mark.parametrize("options", EVERY)
@pytest.mark.parametrize(
    "web",
    [{"price": 30}, {"holding": 0, "ship_cost": 0.1}, {"price": 30, "holding": 0, "ship_cost": 0}],
    ids=["the web pays more", "its leftovers are worth more", "both"],
)
def test_the_order_of_serving_changes_on_every_route(web, options):
    model = counts(**web, capacity=3).with_values({"case_pack": 0})
    plan = dcopt.solve(model, **options)
    assert plan.status == "optimal"
    assert plan.profit == pytest.approx(scenario_profit(model, *all_scenarios(model, 45))[0], rel=1e-6)
    assert plan.objective == pytest.approx(plan.profit, rel=1e-9)


@pytest.mark.parametrize("regions", [2, 4, 9])
@pytest.mark.parametrize("lead_time", [0, 2])
def test_equal_channels_with_free_shipping_follow_the_square_root_law(regions, lead_time):
    keys = {
        "price": 0,
        "cost": 0,
        "holding": 1,
        "penalty": 9,
        "unmet": "backorder",
        "base_demand": dcopt.Normal(100, 20),
    }
    channels = {f"region {at}": keys | {"ships_from": "pool", "capacity": 0} for at in range(regions - 1)}
    plan = dcopt.solve(dcopt.build(discount=1, channels=channels | {"pool": keys | {"lead_time": lead_time}}))
    sd, z = 20 * np.sqrt(regions * (lead_time + 1)), stats.norm.ppf(0.9)
    assert plan.orders.sum() == pytest.approx(100 * regions * (lead_time + 1) + z * sd, rel=1e-6)
    assert -plan.profit == pytest.approx(10 * sd * stats.norm.pdf(z), rel=1e-6)


def test_the_example_program_agrees_with_the_key():
    script = runpy.run_path(str(MODELS / "ship_from_store.py"))
    assert script["by_key"].objective == pytest.approx(script["earned"], rel=1e-7)


@pytest.mark.parametrize("solver", ["native", "highs"])
@pytest.mark.parametrize("own_stock", [False, True])
def test_packs_under_a_budget_equal_brute_force(own_stock, solver):
    model = (
        counts(own_stock, case_pack=2).with_values({"store.case_pack": 3}).with_constraints(cash=dcopt.Budget(max=90))
    )
    scenarios = all_scenarios(model, 45)
    allowed = [each for each in itertools.product(range(0, 12, 3), range(0, 1 + 10 * own_stock, 2)) if sum(each) <= 11]
    best = max(scenario_profit(model, *scenarios, np.array(each))[0] for each in allowed)
    # The program overlooks scenarios whose chance is below its solver's tolerance.
    assert dcopt.solve(model, solver=solver).profit == pytest.approx(best, rel=1e-6)


@pytest.mark.parametrize(
    "web", [{"capacity": 0}, {}, {"price": 30, "holding": 0, "ship_cost": 0}, {"unmet": "backorder", "penalty": 4}]
)
def test_figures_count_what_is_shipped(web):
    plan = dcopt.solve(counts(**web))
    # Every path starts at the plan's levels, so one period gives the plan's figures.
    start = plan.model.with_values({"on_hand": plan.levels})
    play = dcopt.simulate(start, plan.levels, periods=1, paths=200_000).plays["levels"]
    assert plan.service_level == pytest.approx(play.service_level, abs=0.003)
    assert plan.fill_rate == pytest.approx(play.fill_rate, abs=0.002)
    assert play.books["shipping"] == pytest.approx(plan.shipped[0, 1] * plan.model.ship_cost[0, 1], abs=0.015)
    assert play.profit - np.sum(start.cost * plan.levels) == pytest.approx(plan.profit, rel=0.003)
    as_scenarios = dcopt.evaluate(plan.model.with_demand(dcopt.sample(plan.model, 200_000)), plan)
    assert as_scenarios.service_level == pytest.approx(plan.service_level, abs=0.005)
    assert as_scenarios.shipped == pytest.approx(plan.shipped, abs=0.03)


@pytest.mark.parametrize("own_stock", [False, True])
@pytest.mark.parametrize("kind", [dcopt.ServiceLevel, dcopt.FillRate])
def test_a_promise_counts_shipping_and_costs_no_more_than_it_must(kind, own_stock):
    least = 0.99 if kind is dcopt.ServiceLevel else 0.997
    model, measure = counts(own_stock), kind.kind
    plan = dcopt.solve(model.with_constraints(promise=kind(min=least, where={"channel": "web"})))
    best = max(each.profit for each in every_level(model, 24) if getattr(each, measure)[0, 1] >= least)
    assert getattr(plan, measure)[0, 1] >= least
    assert plan.profit == pytest.approx(best, rel=1e-9)
    assert plan.status == ("feasible" if own_stock else "optimal")  # with stock in both, it is not convex


@pytest.mark.parametrize("web", [{}, {"capacity": 0}, {"price": 30, "holding": 0, "ship_cost": 0}])
@pytest.mark.parametrize("channels", [["store", "web"], ["web"], ["store"]])
def test_an_aggregate_fill_rate_costs_no_more_than_it_must(channels, web):
    model, at = counts(**web), [["store", "web"].index(each) for each in channels]
    promise = dcopt.FillRate(min=0.995, aggregate=True, where={"channel": channels})
    allowed = (
        each
        for each in every_level(model, 22)
        if np.average(each.fill_rate[0, at], weights=model.demand.mean[0, at]) >= 0.995
    )
    plan = dcopt.solve(model.with_constraints(promise=promise))
    best = max(each.profit for each in allowed)
    if (channels, web) == (["web"], {}):  # not convex: the procedure stops at a local optimum, and its gap is honest
        assert (plan.status, plan.profit < best <= plan.profit * (1 + plan.gap)) == ("feasible", True)
    else:
        assert plan.profit == pytest.approx(best, rel=1e-9)


def test_a_promise_that_holds_anyway_changes_nothing():
    plan = dcopt.solve(counts().with_constraints(easy=dcopt.ServiceLevel(min=0.5)))
    assert (plan.status, plan.profit, plan.constraints["easy"].binding) == (
        "optimal",
        dcopt.solve(counts()).profit,
        False,
    )


@pytest.mark.parametrize(
    "promise", [dcopt.ServiceLevel(min=0.99), dcopt.FillRate(min=0.995), dcopt.FillRate(min=0.998, aggregate=True)]
)
@pytest.mark.parametrize("lead_time", [0, 1])
def test_a_promise_binds_exactly_and_has_its_price(promise, lead_time):
    model = dcopt.load(MODELS / "web_shop.toml").with_values({"store.lead_time": lead_time})
    plan, looser = (
        dcopt.solve(model.with_constraints(promise=promise).with_values({"promise.min": promise.min - by}))
        for by in (0, 1e-5)
    )
    report = plan.constraints["promise"]
    assert (plan.status, report.value) == ("optimal", pytest.approx(promise.min, abs=1e-7))
    assert report.shadow_price == pytest.approx((plan.objective - looser.objective) / 1e-5, rel=0.02)


def test_a_floor_on_risk_follows_shipping_in_each_scenario():
    model = counts().with_values({"case_pack": 0})
    scenarios = dcopt.sample(model, 40)
    free = dcopt.solve(model.with_constraints(risk=dcopt.CVaR(min=-1e3, tail=0.1)), scenarios=scenarios)
    floor = free.constraints["risk"].value + 2
    plan = dcopt.solve(model.with_constraints(risk=dcopt.CVaR(min=floor, tail=0.1)), scenarios=scenarios)
    profits = [scenario_profit(model, each[:, None], levels=plan.levels[0])[0] for each in scenarios[0].T]
    assert np.mean(sorted(profits)[:4]) == pytest.approx(floor, rel=1e-6)


@pytest.mark.parametrize("own_stock", [False, True])
def test_both_plugins_and_an_exported_file_take_the_key(own_stock, tmp_path):
    import highspy

    model = shop(3, ("gamma", "normal"), LOST, own_stock)
    best = dcopt.solve(model).profit
    part = pickle.loads(pickle.dumps(dcopt.cvxpy.formulate(model)))
    problem = cp.Problem(cp.Maximize(part.profit), part.constraints)
    problem.solve(solver="HIGHS")
    assert best * (1 - 1e-5) <= part.plan().profit <= problem.value <= part.plan().profit + part.error_bound
    assert dcopt.refine(problem, part).profit == pytest.approx(best, rel=1e-7)

    own = pyo.ConcreteModel()
    own.stock = dcopt.pyomo.formulate(model)
    own.aim = pyo.Objective(expr=own.stock.profit, sense=pyo.maximize)
    assert dcopt.refine(own, own.stock).profit == pytest.approx(best, rel=1e-7)

    dcopt.export(model, tmp_path / "model.lp")
    solver = highspy.Highs()
    solver.readModel(str(tmp_path / "model.lp"))
    solver.run()
    assert solver.getObjectiveValue() == pytest.approx(best, rel=2e-5)
    with pytest.raises(dcopt.NotApplicableError, match="does not follow stock that channels share"):
        _ = dcopt.cvxpy.formulate(model, samples=10).scenario_profit


@pytest.mark.parametrize(("seed", "cycle"), [(0, 1), (1, 1), (2, 1), (3, 2), (4, 2), (5, 4), (6, 4)])
def test_figures_under_lead_times_and_cycles_are_near_a_simulation(seed, cycle):
    plan = dcopt.solve(web_shops.drawn(seed, cycle))
    service, fill_rate, shipped = web_shops.played(plan, 40_000)
    assert plan.service_level[0] == pytest.approx(service, abs=0.012)
    assert plan.fill_rate[0] == pytest.approx(fill_rate, abs=0.012)
    assert plan.shipped[0] == pytest.approx(shipped, abs=0.012 * plan.expected_demand[0, 1])


@pytest.mark.parametrize(
    "terms", [{"lead_time": 1}, {"lead_time": 1, "order_every": 3}, {"lead_time": 1, "setup_cost": 10}]
)
@pytest.mark.parametrize("own_stock", [False, True])
def test_pooling_earns_more_than_separate_stocks(terms, own_stock):
    def earned(model):
        return dcopt.simulate(model.with_values(terms | {"holding": 0.2}), periods=16, paths=12).profit

    assert earned(counts(own_stock, ship_cost=0)) > earned(counts(ships_from="none"))


def test_shipping_that_does_not_pay_gets_a_warning():
    plan = dcopt.solve(counts(ship_cost=20))
    assert plan.profit == pytest.approx(dcopt.solve(counts(ships_from="none")).profit)
    assert any(each.startswith("Nothing is shipped for channel 'web'") for each in plan.warnings)


def test_other_stores_beside_a_pool_keep_their_own_plans():
    store = {"price": 15, "cost": 8, "holding": 0.8, "unmet": "lost"}
    stores = {f"store {at}": store | {"base_demand": dcopt.Gamma(50 + 10 * at, 20)} for at in range(4)}
    web = store | {"base_demand": dcopt.Gamma(40, 20), "ships_from": "store 0", "capacity": 0}
    promise = {"fill": dcopt.FillRate(min=0.995)}
    plan = dcopt.solve(dcopt.build(discount=1, channels=stores | {"web": web}, constraints=promise), solver="native")
    alone = dcopt.solve(dcopt.build(discount=1, channels=stores, constraints=promise))
    assert plan.levels[0, 1:4] == pytest.approx(alone.levels[0, 1:], rel=1e-7)
