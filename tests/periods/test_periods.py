import itertools
import math
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from support import MODELS, VARIANTS, reference

import dcopt
from dcopt.building.document import to_document
from dcopt.solving.horizon.recursion import optimal_values

WIDE = {"confidence": 0.999}  # so that many checks can all hold


def covers(simulation, value):
    return simulation.interval[0] <= value <= simulation.interval[1]


@pytest.mark.parametrize(("store", "online"), VARIANTS)
def test_simulator_recursion_and_formula_agree_from_no_stock(store, online):
    model = dcopt.paper_model(unmet1=store, unmet2=online)
    one = dcopt.solve(model)
    for horizon in (1, 12, math.inf):
        plan = dcopt.solve(model, horizon=horizon)
        assert plan.value == pytest.approx(one.profit * (1 - 0.9**horizon) / 0.1, abs=plan.value_error)
        assert plan.levels == pytest.approx(one.levels, abs=plan.level_error)
        assert plan.value_error < 0.1
    played = dcopt.simulate(model, periods=12, paths=20_000, **WIDE)
    assert covers(played, one.profit * (1 - 0.9**12) / 0.1)
    assert played.plays["optimal"].service_level == pytest.approx(one.service_level, abs=0.003)
    assert played.plays["optimal"].fill_rate == pytest.approx(one.fill_rate, abs=0.001)


def test_the_myopic_policy_is_not_optimal_from_an_overstocked_store():
    model = reference("myopic_is_not_optimal")
    plan = dcopt.solve(model, horizon=2)
    assert plan.levels[0] == pytest.approx([2000, 318.11], abs=0.05)
    assert plan.myopic_levels[0] == pytest.approx([2000, 338.448], abs=0.01)
    played = dcopt.simulate(model, periods=2, paths=50_000, against={"myopic": "myopic"}, **WIDE)
    _, low, high = played.loss("myopic")
    assert 0 < low < plan.myopic_loss < high
    assert covers(played, plan.value)


def tree_optimum(model, values, periods, first=None):
    """The first levels and the value of a scenario tree, from the cash flows."""
    price, cost, holding, penalty, waits = (
        each[0] for each in (model.price, model.cost, model.holding, model.penalty, model.backorder)
    )
    outcomes, constraints, gamma = np.array(list(itertools.product(*values))), [], model.discount
    stock, total, levels = model.on_hand, 0, []
    for period in range(periods):
        nodes, branches = len(outcomes) ** period, len(outcomes) ** (period + 1)
        level, (left, short) = (
            cp.Variable((nodes, 2), nonneg=True),
            (cp.Variable((branches, 2), nonneg=True) for _ in "12"),
        )
        each = np.repeat(np.eye(nodes), len(outcomes), axis=0) @ level
        demand = each @ model.stock_effect[0].T + np.tile(
            outcomes * model.season[period % len(model.season)], (nodes, 1)
        )
        constraints += [level >= stock, level <= np.tile(model.capacity, (nodes, 1)), left - short == each - demand]
        if cash := model.constraints.get("cash"):
            constraints.append(level @ cost <= cash.max)
        if deliveries := model.constraints.get("deliveries"):
            constraints.append((level - stock)[:, 0] <= deliveries.max)
        earned = (each - left) @ price + short @ (gamma * price * waits - penalty) - left @ holding
        total += gamma**period * (cp.sum(earned) / branches - cp.sum((level - stock) @ cost) / nodes)
        stock = left - short @ np.diag(waits.astype(float))
        levels.append(level)
    constraints += [] if first is None else [levels[0] == first]
    problem = cp.Problem(cp.Maximize(total + gamma**periods * cp.sum(stock @ cost) / branches), constraints)
    problem.solve(solver="HIGHS")
    return levels[0].value, problem.value


@pytest.mark.parametrize(("store", "online"), VARIANTS)
@pytest.mark.parametrize("budget", [None, 24_000])
def test_a_seasonal_case_agrees_with_a_scenario_tree(store, online, budget):
    values = [150, 320, 500], [150, 260, 400]
    model = dcopt.paper_model(
        unmet1=store, unmet2=online, eps1=dcopt.Samples(values[0]), eps2=dcopt.Samples(values[1]), h1=12, h2=9, x1=100
    )
    model = model.with_values({"season": [2, 0.15, 0.3]})
    model = model.with_constraints(cash=dcopt.Budget(max=budget)) if budget else model
    levels, value = tree_optimum(model, values, 3)
    plan = dcopt.solve(model, horizon=3, grid=257)
    assert plan.value == pytest.approx(value, rel=2e-4)
    assert plan.levels == pytest.approx(levels, abs=2)
    assert covers(dcopt.simulate(model, periods=3, paths=20_000, **WIDE), value)


@pytest.mark.parametrize("online", ["lost", "backorder"])
def test_stock_is_built_ahead_of_a_peak_only_when_orders_are_limited(online):
    values = [150, 320, 500], [150, 260, 400]
    model = dcopt.paper_model(unmet2=online, eps1=dcopt.Samples(values[0]), eps2=dcopt.Samples(values[1]), x1=300)
    model = model.with_values({"season": [1, 1, 2.5], "a1": 0.1})
    free = dcopt.solve(model, horizon=3)
    assert free.levels == pytest.approx(free.myopic_levels, abs=0.01)
    limited = model.with_constraints(deliveries=dcopt.Linear(max=500, on="orders", where={"channel": "store"}))
    plan, value = dcopt.solve(limited, horizon=3, grid=257), tree_optimum(limited, values, 3)[1]
    assert plan.levels[0, 0] > plan.myopic_levels[0, 0] + 100
    # With three values of demand the optimum is nearly flat, so judge the levels by what they earn in the tree.
    assert tree_optimum(limited, values, 3, plan.levels)[1] == pytest.approx(value, rel=2e-5)
    assert plan.value == pytest.approx(value, rel=2e-4)
    played = dcopt.simulate(limited, periods=3, paths=4000, against={"myopic": "myopic"}, **WIDE)
    assert covers(played, value)
    assert 0 < played.loss("myopic")[1] < plan.myopic_loss < played.loss("myopic")[2]


@pytest.mark.parametrize("name", ["myopic_is_not_optimal", "lost_sales", "backorder"])
def test_the_value_function_is_concave_and_decreasing(name):
    table = optimal_values(reference(name), 4, 65).table
    noise = np.abs(table - optimal_values(reference(name), 4, 129).table[::2, ::2]).max() + 1e-6  # the grid's error
    assert noise < 1e-4 * np.ptp(table)
    assert np.ptp(table) > 100
    for axis in (0, 1):
        assert np.diff(table, axis=axis).max() <= noise
        assert np.diff(table, 2, axis=axis).max() <= noise
    for grid in (table, table[::-1]):  # along both diagonals
        assert (grid[2:, 2:] + grid[:-2, :-2] - 2 * grid[1:-1, 1:-1]).max() <= noise


def test_a_long_season_is_the_sum_of_its_periods():
    model = dcopt.paper_model(x1=950, x2=-80).with_values({"season": [1, 1.2, 2, 0.2]})
    for horizon in (23, 24):
        plan = dcopt.solve(model, horizon=horizon, grid=65)
        assert plan.targets[:16] == pytest.approx(plan.targets[4:20], abs=0.01)
        assert covers(dcopt.simulate(model, periods=horizon, paths=20_000, **WIDE), plan.value)
    long, endless = (dcopt.solve(model, horizon=horizon, grid=65) for horizon in (400, math.inf))
    assert long.value == pytest.approx(endless.value, abs=0.01)


@pytest.mark.parametrize("name", ["budget", "space_and_promise", "fill_rate", "tight_capacity"])
def test_constraints_on_levels_hold_in_every_period(name):
    one, plan = dcopt.solve(reference(name)), dcopt.solve(reference(name), horizon=3, grid=33)
    assert plan.targets == pytest.approx(np.repeat(one.levels, 3, axis=0), abs=0.02)
    assert plan.value == pytest.approx(one.profit * 2.71, rel=1e-6)


def test_one_channel_stocks_less_ahead_of_a_slump():
    shop = {"price": 10, "cost": 6, "holding": 1, "unmet": "lost", "base_demand": dcopt.Uniform(0, 100)}
    model = dcopt.build(discount=1, channels={"shop": shop}, season=[1, 0])
    # A leftover is held twice, so the ratio is 4 / (4 + 2), not 4 / (4 + 1).
    plan = dcopt.solve(model, horizon=2)
    assert (plan.levels.item(), plan.myopic_levels.item()) == pytest.approx((200 / 3, 80), abs=0.01)


@pytest.mark.parametrize(
    ("model", "named"),
    [
        (reference("three_channels"), "3 channels"),
        (dcopt.load(MODELS / "catalogue.toml"), "catalogue of 12 items"),
        (dcopt.paper_model().with_values({"store.case_pack": 6}), "case_pack"),
        (dcopt.paper_model().with_constraints(risk=dcopt.CVaR(min=0, tail=0.1)), "'risk'"),
        (dcopt.paper_model().with_constraints(cash=dcopt.Budget(max=1e4, on="orders")), "'cash'"),
        (dcopt.load(MODELS / "season.toml").with_constraints(promise=dcopt.ServiceLevel(min=0.9)), "'promise'"),
        (dcopt.paper_model(gamma=1), "discount below 1"),
    ],
)
def test_what_the_recursion_cannot_honour_is_refused_by_name(model, named):
    with pytest.raises(dcopt.InputError, match=named):
        dcopt.solve(model, horizon=math.inf)


@pytest.mark.parametrize("name", ["paper", "myopic_is_not_optimal", "normal_and_gamma", "tight_capacity"])
def test_the_policy_is_the_solver_from_any_state(name):
    model = reference(name)
    policy, states = dcopt.policy(model), np.random.default_rng(0).uniform([0, -100], [1100, 750], (40, 2))
    expected = [dcopt.solve(replace(model, on_hand=state[None])).levels[0] for state in states]
    assert policy(states) == pytest.approx(np.array(expected), abs=0.01)


def test_the_regions_and_curves():
    policy = dcopt.policy(dcopt.paper_model())
    assert policy.region([[0, -50], [900, 0], [0, 700], [900, 700], [900, 380]]).tolist() == [1, 2, 3, 4, 4]
    assert policy.z2(900) == pytest.approx(370.893, abs=0.01)
    assert np.diff(policy.z1(np.linspace(390, 1000, 20))).max() < 0  # Lemma 4


def test_the_books_of_a_path_worked_by_hand():
    model = dcopt.paper_model(
        eps1=dcopt.Samples([100]), eps2=dcopt.Samples([100]), a1=0, b1=0, a2=0, b2=0, x1=10, x2=-5
    )
    played = dcopt.simulate(model, {"store": 120, "online": 80}, periods=2, paths=2)
    assert dict(played.plays["levels"].books) == pytest.approx(
        {
            "orders": 110 * 20 + 85 * 16 + 0.9 * (100 * 20 + 100 * 16),
            "sales": 1.9 * (100 * 36 + 80 * 32),
            "backlog_paid": (0.9 + 0.81) * 20 * 32,
            "holding": 1.9 * 20 * 2,
            "penalties": 1.9 * 20 * 24,
            "terminal_value": 0.81 * (20 * 20 - 20 * 16),
        }
    )
    assert played.opening_backlog_paid == 5 * 32


def test_policies_meet_the_same_demand():
    model = dcopt.paper_model()
    rivals = {"function": lambda stock, period: dcopt.closed_form(model), "heuristic": "heuristic"}
    played = dcopt.simulate(model, periods=5, paths=4000, against=rivals, **WIDE)
    assert played.loss("function") == (0, 0, 0)
    assert played.loss("heuristic")[1] < 741.87 * (1 - 0.9**5) / 0.1 < played.loss("heuristic")[2]
    with pytest.raises(dcopt.InputError, match="passes the capacity of channel 'store'"):
        dcopt.simulate(model, [2000, 10])
    with pytest.raises(dcopt.InputError, match="policy function failed in period 1"):
        dcopt.simulate(model, lambda stock: stock)


def test_a_catalogue_earns_its_profit_in_every_period():
    model = dcopt.load(MODELS / "catalogue.toml")
    value = dcopt.solve(model).profit * (1 - 0.98**6) / 0.02 + np.sum(model.cost * model.on_hand)
    assert covers(dcopt.simulate(model, periods=6, paths=3000, **WIDE), value)


@pytest.mark.parametrize(
    "limit", [None, dcopt.Budget(max=16000, on="orders"), dcopt.ServiceLevel(min=0.95), dcopt.Linear(max=1300)]
)
@pytest.mark.parametrize("items", [1, 2])
def test_the_myopic_player_is_the_solver_on_every_path(items, limit):
    document = to_document(reference("myopic_is_not_optimal").with_values({"x1": 1100}))
    table = {"item": ["a", "a", "b", "b"], "channel": ["store", "online"] * 2, "on_hand": [1100, 0, 0, -20]}
    model = dcopt.build(**document, items=table if items == 2 else None, constraints=limit and {"it": limit})

    def by_solver(stock, period):
        return [dcopt.solve(replace(model, on_hand=each)).levels for each in stock]

    played = dcopt.simulate(model, "myopic", periods=4, paths=8, against={"solver": by_solver})
    assert played.plays["myopic"].profits == pytest.approx(played.plays["solver"].profits, rel=1e-5)


def test_a_horizon_plan_is_optimal_up_to_its_grid():
    plan = dcopt.solve(dcopt.paper_model(), horizon=2, grid=17)
    assert (plan.status, plan.gap, plan.warnings) == ("optimal", None, ())
