"""Order days, later deliveries, and the end of an item."""

from pathlib import Path

import numpy as np
import pytest
from order_cycles import drawn_item, simulated
from scipy import optimize, stats
from support import EVERY

import dcopt
from dcopt.demand.demand import Demand
from dcopt.demand.derived import WithAtom

CASES = Path(__file__).parent / "cases"


def one(demand, discount=1, top=None, **keys):
    channel = {"price": 10, "cost": 6, "holding": 1, "penalty": 9, "unmet": "backorder", "base_demand": demand}
    return dcopt.build(discount=discount, channels={"shop": channel | keys}, **top or {})


@pytest.mark.parametrize("lead_time", [0, 3])
@pytest.mark.parametrize("cycle", [2, 4, 8])
@pytest.mark.parametrize("mean", [0.3, 7, 120])
def test_counts_are_ordered_up_to_the_exact_base_stock(mean, cycle, lead_time):
    """The least S at which the mean over the cycle of P(demand until then ≤ S) reaches p / (p + h)."""
    levels, periods = np.arange(3000)[:, None], np.arange(lead_time + 1, lead_time + cycle + 1)
    for demand, sums in (
        (dcopt.Poisson(mean), stats.poisson(mean * periods)),
        (dcopt.NegativeBinomial(mean, np.sqrt(3 * mean)), stats.nbinom(mean * periods / 2, 1 / 3)),
    ):
        plan = dcopt.solve(one(demand, order_every=cycle, lead_time=lead_time))
        assert plan.orders.item() == pytest.approx(np.argmax(sums.cdf(levels).mean(axis=1) >= 0.9), abs=1e-6)


@pytest.mark.parametrize("cycle", [2, 5])
@pytest.mark.parametrize("route", EVERY)
def test_a_promotion_and_a_delivery_within_the_cycle_enter_the_base_stock(route, cycle):
    season, due = np.array([1, 1, 3, 1, 0.5, 1]), np.array([0, 20, 70, 0, 0, 0])
    means, sds = (
        (100 * np.cumsum(season) - np.cumsum(due))[1 : cycle + 1],
        20 * np.sqrt(np.cumsum(season**2))[1 : cycle + 1],
    )
    best = optimize.brentq(lambda level: stats.norm.cdf(level, means, sds).mean() - 0.9, 0, 2000)
    model = one(
        dcopt.Normal(100, 20),
        order_every=cycle,
        lead_time=1,
        season=season,
        on_order=due[1:],
        top={"look_ahead": False},
    )
    assert dcopt.solve(model, **route).orders.item() == pytest.approx(best, rel=1e-4)


@pytest.mark.parametrize("unmet", ["lost", "backorder"])
@pytest.mark.parametrize("cycle", range(1, 9))
def test_service_and_fill_rate_are_those_of_the_whole_cycle(cycle, unmet):
    plan = dcopt.solve(drawn_item(0, cycle, unmet))
    service, fill, wanted = simulated(plan, 30_000)
    assert plan.service_level[0] == pytest.approx(service, abs=0.01)
    assert plan.fill_rate[0] == pytest.approx(fill, abs=0.01)
    assert plan.expected_demand[0] == pytest.approx(wanted, rel=0.015)


@pytest.mark.parametrize("unmet", ["lost", "backorder"])
def test_profit_per_period_is_that_of_the_cash_books(unmet):
    model = dcopt.paper_model().with_values(
        {"unmet": unmet, "order_every": 3, "capacity": 3000, "look_ahead": False, "setup_cost": 500}
    )
    plan = dcopt.solve(model)
    played = dcopt.simulate(model, plan.levels, periods=3, paths=100_000)
    assert plan.profit * (1 + model.discount + model.discount**2) == pytest.approx(played.profit, rel=0.01)
    assert plan.objective == pytest.approx(played.profit, rel=0.01)
    assert plan.parts["fees"] * (1 + model.discount + model.discount**2) == pytest.approx(
        played.plays["levels"].books["fees"]
    )


def test_nothing_is_ordered_between_order_days_even_for_a_backlog_or_a_promise():
    model = one(
        dcopt.Poisson(5),
        order_every=4,
        next_order=2,
        on_hand=-3,
        top={"constraints": {"promise": dcopt.ServiceLevel(min=0.9)}},
    )
    plan = dcopt.solve(model)
    assert (plan.orders.item(), plan.rows[0]["cycle"], plan.expected_demand.item()) == (0, 2, pytest.approx(10))
    assert "none can be placed today" in dcopt.evaluate(model, [5]).broken[0]
    levels = dcopt.simulate(model.with_constraints(promise=None), periods=8, paths=200).plays["optimal"].levels.ravel()
    assert np.flatnonzero(np.diff(levels, prepend=-3) > 0).tolist() == [2, 6]


@pytest.mark.parametrize(
    "limit", [dcopt.ServiceLevel(min=0.97), dcopt.FillRate(min=0.995), dcopt.FillRate(min=0.995, aggregate=True)]
)
def test_a_promise_concerns_the_cycle(limit):
    plan = dcopt.solve(one(dcopt.Normal(100, 20), order_every=4, top={"constraints": {"promise": limit}}))
    z = (plan.levels.item() - 400) / 40
    kept = (
        stats.norm.cdf(z)
        if limit.kind == "service_level"
        else 1 - 40 * (stats.norm.pdf(z) - z * stats.norm.sf(z)) / 400
    )
    assert kept == pytest.approx(limit.min, abs=1e-4)
    assert plan.constraints["promise"].shadow_price < 0


def test_what_needs_single_scenarios_is_refused_for_a_cycle():
    model = one(dcopt.Normal(100, 20), order_every=4)
    with pytest.raises(dcopt.NotApplicableError, match="with_demand"):
        dcopt.solve(model, scenarios=[[[90, 110]]])
    with pytest.raises(dcopt.NotApplicableError, match="order_every"):
        dcopt.solve(model, horizon=3)
    assert dcopt.solve(model, samples=5000).levels == pytest.approx(dcopt.solve(model).levels, rel=0.002)


def test_the_last_order_of_an_item_is_a_newsvendors():
    model = one(dcopt.Normal(100, 20), unmet="lost", holding=0, penalty=0, order_every=6, sells_until=4, salvage=2)
    assert dcopt.solve(model).orders.item() == pytest.approx(stats.norm.ppf((10 - 6) / (10 - 2), 400, 40), rel=1e-4)
    assert dcopt.solve(model.with_values({"sells_until": 0})).orders.item() == 0
    books = dcopt.simulate(model, [500], periods=6, paths=20_000).plays["levels"].books
    assert books["terminal_value"] == pytest.approx(2 * 100, rel=0.02)


def test_a_pack_is_not_bought_that_the_end_of_the_item_would_leave_unsold():
    model = one(dcopt.Poisson(1), discount=0.998, unmet="lost", holding=0.02, penalty=0, case_pack=24)
    assert [dcopt.solve(model.with_values({"sells_until": last})).orders.item() for last in (8, 60)] == [0, 24]


def test_dead_stock_is_weighed_by_how_long_it_will_stay():
    model = dcopt.load(CASES / "demand-ends" / "model.toml")
    assert dcopt.solve(model.with_values({"s.sells_until": 3})).orders.item() == 0
    # About 2.1 sales at a margin of 10 are saved, and 22 units are held for ten weeks.
    for holding, order in ((0.05, 24), (0.1, 0)):
        assert dcopt.solve(model.with_values({"holding": holding})).orders.item() == order
    assert dcopt.solve(model.with_values({"holding": 0.1, "season": [1]})).orders.item() == 24


def test_before_a_large_delivery_only_the_gap_is_ordered():
    model = dcopt.load(CASES / "late-delivery" / "model.toml")
    plan, rng = dcopt.solve(model), np.random.default_rng(0)
    demand = rng.poisson(10, (3, 200_000))
    stock = np.maximum(np.maximum(20 - demand[0], 0) - demand[1], 0) + np.arange(30)[:, None]
    stay = sum(0.998**week for week in range(50))  # until the 500 are sold
    cost = 10 * np.maximum(demand[2] - stock, 0) + 0.07 * stay * np.maximum(stock - demand[2], 0)
    assert plan.orders.item() == pytest.approx(np.argmin(cost.mean(axis=1)), abs=1)
    assert [(each.quantity, each.problem) for each in plan.late_orders] == [(500, "too late")]


def test_columns_that_do_nothing_say_so():
    warnings = " ".join(dcopt.load(CASES / "ignored-columns" / "model.toml").warnings)
    for name in ("review_period", "order_cycle", "min_order_value", "shelf_life", "safety_stock", "discontinued"):
        assert f"{name!r} of the item table is not used" in warnings


def test_a_total_on_order_says_how_it_was_spread():
    model = one(dcopt.Normal(100, 20), discount=0.99, unmet="lost", case_pack=1, lead_time=3)
    order = dcopt.solve(model).orders.item()
    assert "evenly over the next 2 periods" in " ".join(dcopt.solve(model.with_values({"on_order": order})).notes)
    assert dcopt.solve(model.with_values({"shop.on_order": [0, 0, order]})).orders.item() == 0


@pytest.mark.parametrize("model", [one(dcopt.Gamma(5, 2)), one(dcopt.Poisson(5)).with_demand([[[2, 9]]])])
def test_an_item_that_has_ended_has_no_demand_at_all(model):
    ended = model.with_values({"sells_until": 0, "lead_time": 1, "min_order": 5})
    assert (ended.demand.mean.item(), dcopt.solve(ended, solver="highs").orders.item()) == (0, 0)


@pytest.mark.parametrize("atom", [-3.0, 0.0, 4.0, 4.5, 40.0])
def test_a_distribution_with_an_atom_is_that_of_its_samples(atom):
    values = np.array([[0.0, 2, 4, 4, 9, 11]])
    mixed = WithAtom.of(Demand.from_scenarios(values), np.array([atom]), np.array([0.25]))
    plain = Demand.from_scenarios(np.append(values, [[atom, atom]], axis=1))
    chances, points = np.linspace(0.01, 0.99, 41)[:, None], np.linspace(-5, 45, 101)[:, None]
    assert mixed.quantile(chances) == pytest.approx(plain.quantile(chances))
    assert np.array([mixed.cdf(points), mixed.shortage(points)]) == pytest.approx(
        np.array([plain.cdf(points), plain.shortage(points)])
    )
