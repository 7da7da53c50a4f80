"""Lead times: the model at arrival against textbook rules, enumeration, plain sampling and value iteration."""

import itertools
import pickle

import numpy as np
import pytest
from lead_support import excess_cost, orders_of, paper_with, published, random_item
from scipy import stats

import dcopt
from dcopt.model.arrival.equivalent import at_true_costs
from dcopt.model.profit import profits

SHOP = {"price": 10, "cost": 6, "holding": 0.3, "penalty": 2}
OVERAGE = 0.3 + 0.01 * 6


def one(demand, unmet="lost", *, look_ahead=None, period=None, **keys):
    shop = SHOP | {"base_demand": demand, "unmet": unmet} | keys
    return dcopt.build(discount=0.99, channels={"shop": shop}, look_ahead=look_ahead, period=period)


def catalogue(rng, items=12):
    """Every family, with and without effects, packs and seasons, and an item missing from a channel."""
    rows = []
    for item in range(items):
        lead_time, effect = int(rng.integers(4)), rng.choice([0, 0.03, 0.3])
        for channel, other in (("store", "web"), ("web", "store")):
            mean = rng.choice([0.4, 6, 300])
            demand = [
                {"distribution": "poisson", "mean": mean},
                {"distribution": "negative_binomial", "mean": mean, "sd": 2 * mean**0.5},
                {"distribution": "gamma", "mean": mean, "sd": mean / 2},
                {"distribution": "lognormal", "mean": mean, "sd": mean / 3},
                {"distribution": "samples", "values": [0, mean, 1.5 * mean]},
                {"distribution": "constant", "value": mean},
            ][rng.integers(6)]
            rows.append(
                {"item": f"i{item}", "channel": channel, "unmet": rng.choice(["lost", "backorder"]), **demand}
                | {"lead_time": lead_time if effect else int(rng.integers(4)), "on_order": round(mean)}
                | {"on_hand": round(mean * rng.uniform(0, 3)), "season": rng.choice(["", "1 0 2", "0.5 1.5"])}
                | {f"effect_{channel}": effect / 20, f"effect_{other}": -effect * rng.random() / 10}
            )
    return rows[1:]


def built(rows, **keys):
    columns = {key: [row.get(key) for row in rows] for key in {key: None for row in rows for key in row}}
    channels = dict.fromkeys(dict.fromkeys(columns["channel"]), SHOP)
    return dcopt.build(discount=0.99, items=columns, channels=channels, **keys)


def sampled_profit(model, orders, paths=200_000):
    """Each row's mean cash flow in the period of its arrival and its standard error, by playing the periods out."""
    rng, stock, found = np.random.default_rng(1), model.on_hand[None], np.zeros((2, *model.shape))
    for period in range(model.delay.max() + 1):
        arrives, total = model.delay == period, model.on_order_total
        share = np.where(model.delay > 1, (period > 0) * (period < model.delay) / (model.delay - 1).clip(1), arrives)
        listed = model.on_order[:, :, period - 1] if 0 < period <= model.on_order.shape[2] else 0
        level = stock + total * share + listed + orders * arrives
        shown = np.where(arrives, level, np.maximum(level, 0))
        slices = model.in_period(period + 1).demand.quantile((np.arange(5000) + 0.5)[:, None, None] / 5000)
        base = np.take_along_axis(slices, rng.integers(5000, size=(paths, *model.shape)), axis=0)
        demand = np.einsum("ijk,pik->pij", model.stock_effect, shown) + base
        left, short = np.maximum(level - demand, 0), np.maximum(demand - level, 0)
        stock = left - short * model.backorder
        cash = model.price * (level - left + model.discount * short * model.backorder) - model.cost * level
        cash += model.discount * model.cost * stock - model.holding * left - model.penalty * short
        found += arrives * np.array([cash.mean(axis=0), cash.std(axis=0) / paths**0.5])
    return found


@pytest.mark.parametrize(
    ("demand", "season", "total", "within"),
    [
        (dcopt.Normal(100, 20), [1], stats.norm(300, 20 * 3**0.5), 1e-9),
        (dcopt.Normal(100, 20), [1, 2, 0.5, 9], stats.norm(350, 20 * 5.25**0.5), 1e-9),
        (dcopt.Poisson(4), [1, 2], stats.poisson(16), 0),
        (dcopt.Gamma(10, 5), [1], stats.gamma(12, scale=2.5), 1e-9),
        (dcopt.NegativeBinomial(4, 12**0.5), [1], stats.nbinom(6, 1 / 3), 0),
        (dcopt.Samples([0, 1, 2, 3], [1, 3, 3, 1]), [1], stats.binom(9, 0.5), 0),
        (stats.binom(40, 0.3), [1], stats.binom(120, 0.3), 0),
        (stats.expon(scale=7), [1], stats.gamma(3, scale=7), 2e-4),
        (stats.norm(100, 20), [1], stats.norm(300, 20 * 3**0.5), 2e-5),
    ],
)
@pytest.mark.parametrize(("on_hand", "on_order"), [(3, [2]), (-6, [1, 2])])
def test_backorders_follow_the_base_stock_rule(demand, season, total, within, on_hand, on_order):
    plan = dcopt.solve(one(demand, "backorder", lead_time=2, season=season, on_hand=on_hand, on_order=on_order))
    position = on_hand + sum(on_order) + plan.orders.item()
    assert position == pytest.approx(total.ppf(2.04 / (2.04 + OVERAGE)), rel=within, abs=0)


@pytest.mark.parametrize("solver", ["native", "highs", "clarabel"])
def test_a_backlog_may_be_expected_but_todays_is_filled(solver):
    slow = one(dcopt.Poisson(0.02), "backorder", lead_time=3)
    plan = dcopt.solve(slow, solver=solver)
    assert (plan.orders.item(), plan.levels.item()) == pytest.approx((0, -0.06), abs=1e-7)
    assert dcopt.solve(slow.with_values({"shop.on_hand": -2}), solver=solver).orders.item() == pytest.approx(2)


@pytest.mark.parametrize(("on_order", "pack"), [([3, 1], 0), ([2.5, 0.5], 0), ([0, 0, 2], 4)])
def test_lost_sales_match_enumeration(on_order, pack):
    values, chances = np.array([0, 2, 3, 7]), np.array([0.1, 0.4, 0.3, 0.2])
    paths = np.array(list(itertools.product(range(4), repeat=4)))
    demand, weights, stock = values[paths].T, chances[paths].prod(axis=1), 6
    for period, due in enumerate([*on_order, 0][:3]):
        stock = np.maximum(stock - demand[period], 0) + due
    orders = np.arange(0, 20, pack or 0.5)
    levels = stock + orders[:, None]
    gains = 4 * np.minimum(levels, demand[3]) - OVERAGE * np.maximum(levels - demand[3], 0)
    means = (gains - 2 * np.maximum(demand[3] - levels, 0)) @ weights
    keys = {"lead_time": 3, "on_hand": 6, "on_order": on_order, "case_pack": pack, "look_ahead": False}
    plan = dcopt.solve(one(dcopt.Samples(values, chances), **keys))
    assert plan.orders.item() == orders[means.argmax()]
    assert (plan.profit, plan.projected.item()) == pytest.approx((means.max(), stock @ weights), rel=1e-9)


@pytest.mark.parametrize("seed", range(3))
def test_each_row_of_an_untidy_catalogue_earns_what_its_plan_says(seed):
    model = built(catalogue(np.random.default_rng(seed)))
    plan = dcopt.solve(model)
    mean, error = sampled_profit(model, plan.orders, 40_000)
    claimed = profits(at_true_costs(model), plan.levels)
    assert plan.profit == pytest.approx(claimed.sum())
    assert np.all(np.abs(claimed - mean) <= 4 * error + 0.004 * np.abs(mean) + 1e-6)


@pytest.mark.parametrize("cross", [0.05, 0.15, 0.4])
def test_channels_that_move_each_other_earn_what_the_plan_says(cross):
    model = paper_with(3).with_values({"b1": cross, "a2": cross / 2, "x2": 100})
    plan = dcopt.solve(model)
    mean, error = sampled_profit(model, plan.orders)
    assert plan.profit == pytest.approx(mean.sum(), abs=4 * error.sum())


def test_an_items_order_does_not_depend_on_its_place_or_its_company():
    rows = catalogue(np.random.default_rng(5), 30)

    def orders(rows):
        plan = dcopt.solve(built(rows, look_ahead=True))
        return {(row["item"], row["channel"]): row["order"] for row in plan.rows}

    whole = orders(rows)
    assert orders(rows) == whole
    assert orders(rows[::-1]) == pytest.approx(whole, rel=1e-6, abs=1e-6)
    some = orders(rows[21:29])
    assert some == pytest.approx({key: whole[key] for key in some}, rel=1e-6, abs=1e-6)


LIMITS = {
    "cash": dcopt.Budget(max=12_000, on="orders"),
    "space": dcopt.Linear(max=850),
    "promise": dcopt.ServiceLevel(min=0.97),
    "fill": dcopt.FillRate(min=0.995),
}


@pytest.mark.parametrize("name", LIMITS)
def test_every_constraint_binds_alike_in_each_solver(name):
    model = paper_with(2).with_constraints(limit=LIMITS[name])
    routes = [{}, {"solver": "clarabel"}, {"solver": "highs", "backend": "pyomo"}]
    first, *others = (dcopt.solve(model, **route) for route in routes)
    assert first.model is model
    assert first.constraints["limit"].binding
    assert [plan.objective for plan in others] == pytest.approx([first.objective] * 2, rel=1e-6)
    if name == "cash":
        assert np.sum(first.orders * model.cost) == pytest.approx(12_000)


def test_scenarios_are_of_the_period_of_arrival_and_meet_uncertain_stock():
    model = paper_with(2).with_values({"season": [1, 1, 1.2]})
    scenarios, exact = dcopt.sample(model, 20_000), dcopt.solve(model)
    assert scenarios.mean(axis=2) == pytest.approx(1.2 * model.demand.mean, rel=1e-4)
    assert dcopt.solve(model, scenarios=scenarios).orders == pytest.approx(exact.orders, rel=0.01)
    risk = dcopt.solve(model.with_constraints(risk=dcopt.CVaR(min=-1e9, tail=1)))
    assert risk.constraints["risk"].value == pytest.approx(risk.profit, rel=0.005)


def test_the_plan_says_how_it_took_the_lead_time():
    plan = dcopt.solve(one(dcopt.Poisson(5), period="week", lead_time="10 days", on_hand=9, on_order=[4, 0, 6]))
    row = plan.rows[0]
    assert (row["lead_time"], row["lead_days"], row["order"]) == (2, 14, round(row["level"] - row["projected"]))
    assert "rounded up from 1.43 periods to 2" in str(plan)
    assert "an approximation" in str(plan)
    assert ["open order of 6" in warning and "too late" in warning for warning in plan.warnings] == [True]
    myopic = dcopt.solve(plan.model.with_values({"look_ahead": False}))
    assert any("arrives after today's order" in warning for warning in myopic.warnings)
    assert plan.profit > plan.objective
    assert plan.profit == pytest.approx(np.dot(list(plan.parts.values()), [1, -1, -1, -1]))
    assert pickle.loads(pickle.dumps(plan)).rows == plan.rows


def test_with_no_lead_time_a_total_on_order_arrives_at_once():
    plan = dcopt.solve(one(dcopt.Poisson(20), on_hand=2, on_order=5))
    assert plan.orders == dcopt.solve(one(dcopt.Poisson(20), on_hand=7)).orders


def test_the_heuristic_is_judged_by_its_orders():
    model = paper_with(2)
    blind = dcopt.solve(model.with_values(dict.fromkeys(("a1", "a2", "b1", "b2"), 0)))
    judged = dcopt.heuristic(model)
    assert judged.orders == pytest.approx(blind.orders)
    assert judged.regret > 0
    assert dcopt.evaluate(model, judged.optimum).regret == 0
    assert dcopt.validate(model, draws=6).passed


@pytest.mark.parametrize(
    ("run", "message"),
    [
        (lambda: dcopt.solve(paper_with(1), horizon=3), "cannot honour a lead_time"),
        (lambda: dcopt.policy(paper_with(1)), "cannot honour a lead_time"),
        (lambda: dcopt.solve(one(dcopt.Poisson(5), on_order=[3]), horizon=3), "cannot honour stock on_order"),
        (lambda: dcopt.solve(paper_with(1).with_values({"online.lead_time": 2})), "Give both the same lead_time"),
    ],
)
def test_what_cannot_be_honoured_is_refused_by_name(run, message):
    with pytest.raises(dcopt.NotApplicableError, match=message):
        run()


@pytest.mark.parametrize(("holding", "pays"), [(0.2, True), (0.4, False)])
def test_a_large_pack_is_bought_if_it_pays_over_its_life(holding, pays):
    model = one(dcopt.Poisson(1), price=20, cost=10, holding=holding, penalty=0, case_pack=48)
    shortsighted, plan = dcopt.solve(model), dcopt.solve(model.with_values({"look_ahead": True}))
    assert (shortsighted.orders.item(), plan.orders.item()) == (0, 48 * pays)
    assert ["look_ahead" in warning for warning in shortsighted.warnings] == [True] * pays
    assert not plan.warnings
    played = dcopt.simulate(model, lambda stock, _: np.where(stock > 0, stock, 48), periods=500, paths=200)
    assert (played.profit > 0) == pays


@pytest.mark.parametrize(("item", "row"), [each for each in published() if each[0].lead_time <= 2][::3], ids=str)
def test_the_published_test_bed(item, row):
    best = item.optimal_orders()
    assert item.cost_of(lambda states: best[tuple(states.T)]) == pytest.approx(float(row["optimal"]), abs=2e-3)
    assert item.cost_of(orders_of(item, look_ahead=False)) == pytest.approx(float(row["myopic"]), abs=0.011)
    assert item.cost_of(orders_of(item)) <= 1.005 * float(row["optimal"])


@pytest.mark.parametrize(("packs", "within"), [(False, 0.01), (True, 0.03)])
def test_random_items_come_close_to_value_iteration(packs, within):
    rng = np.random.default_rng(7)
    excesses = [excess_cost(random_item(rng, packs, 3000)) for _ in range(15)]
    assert -1e-6 <= min(excesses) <= max(excesses) <= within
