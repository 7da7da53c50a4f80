"""Scarf's worst case, against a linear program over all distributions, his rule, and sampled paths."""

import numpy as np
import pytest
from scipy import optimize, signal, stats
from support import EVERY

import dcopt


def shop(mean=100, sd=30, discount=0, **keys):
    channel = {"price": 10, "cost": 4, "unmet": "lost", "base_demand": dcopt.WorstCase(mean, sd)}
    return dcopt.build(discount=discount, channels={"shop": channel | keys}, look_ahead=False)


def paths(mean, sd, periods):
    """Student's t with two degrees of freedom, with its lowest values at zero: (paths, periods)."""
    chances = stats.qmc.Sobol(periods, seed=1).random_base2(16)
    return np.where(chances > sd**2 / (mean**2 + sd**2), mean + sd * (chances - 0.5) / np.sqrt(chances - chances**2), 0)


@pytest.mark.parametrize("sd", [2, 10, 25])
def test_the_shortage_is_the_most_that_any_distribution_with_those_moments_has(sd):
    values = np.linspace(0, 120, 1201)
    moments = {"A_eq": values ** np.arange(3)[:, None], "b_eq": [1, 10, 100 + sd**2]}
    for z in (-3, 0, 2, 6, 10, 17, 45):
        most = -optimize.linprog(-np.maximum(values - z, 0), **moments).fun
        assert shop(10, sd).demand.shortage(z).item() == pytest.approx(most, rel=1e-3)


def test_the_cdf_is_the_slope_of_the_shortage_and_the_quantile_its_inverse():
    demand = shop(10, 5).demand
    z = np.array([-1, 3, 6.3, 10, 40, 1e4])[:, None, None]
    assert 1 - demand.cdf(z) == pytest.approx((demand.shortage(z - 1e-4) - demand.shortage(z + 1e-4)) / 2e-4, rel=1e-5)
    assert demand.quantile(demand.cdf(z[2:])) == pytest.approx(z[2:])
    assert demand.quantile(np.array([0, 0.1, 0.2, 1])[:, None, None]).ravel().tolist() == [0, 0, 0, np.inf]


@pytest.mark.parametrize("route", EVERY)
def test_each_route_finds_scarfs_rule(route):
    plan = dcopt.solve(shop(), **route)
    assert plan.levels.item() == pytest.approx(100 + 15 * (np.sqrt(6 / 4) - np.sqrt(4 / 6)), rel=1e-4)
    assert plan.profit == pytest.approx(6 * 100 - 30 * np.sqrt(6 * 4), rel=1e-8)
    # Nothing is ordered once (sd / mean)² passes margin / cost.
    assert dcopt.solve(shop(sd=125), **route).levels.item() == 0


@pytest.mark.parametrize("family", [dcopt.Gamma, dcopt.LogNormal, dcopt.NegativeBinomial])
def test_a_plan_earns_at_least_its_stated_profit_under_other_demand(family):
    plan = dcopt.solve(shop())
    assert dcopt.evaluate(shop(base_demand=family(100, 30)), plan.levels).profit > plan.profit


def test_a_promise_has_a_price_in_spite_of_the_step_at_zero():
    def plan(limit):
        return dcopt.solve(shop().with_constraints(promise=dcopt.ServiceLevel(min=limit)))

    slope = (plan(0.9001).profit - plan(0.8999).profit) / 2e-4
    assert plan(0.9).constraints["promise"].shadow_price == pytest.approx(slope, rel=1e-4)


def test_files_and_item_tables_take_it(tmp_path):
    items = {"item": ["a", "b", "c"], "distribution": ["Worst case", "normal", "worst_case"], "sd": [30, 30, 0]}
    keys = {"price": 10, "cost": 2, "unmet": "lost"}
    model = dcopt.build(discount=0, channels={"shop": keys}, items=items | {"mean": [100] * 3})
    dcopt.save(model, tmp_path / "model.toml")
    levels = dcopt.solve(dcopt.load(tmp_path / "model.toml")).levels.ravel()
    assert levels == pytest.approx([122.5, stats.norm.ppf(0.8, 100, 30), 100])
    with pytest.raises(dcopt.InputError, match="mean is -1, but must be above 0"):
        shop(-1)


def test_samples_and_simulations_meet_the_stated_profit():
    plan = dcopt.solve(shop())
    assert dcopt.solve(shop(), samples=4000).objective == pytest.approx(plan.profit, rel=1e-3)
    assert dcopt.simulate(shop(), periods=1, paths=40_000).profit == pytest.approx(plan.profit, rel=0.01)


@pytest.mark.parametrize(("mean", "sd"), [(100, 20), (100, 100), (1000, 1)])
@pytest.mark.parametrize("lead_time", [1, 6])
def test_under_a_lead_time_each_period_is_the_worst_case(mean, sd, lead_time):
    plan = dcopt.solve(shop(mean, sd, discount=1, holding=1, penalty=19, unmet="backorder", lead_time=lead_time))
    # Demand is never negative, so the sums up to the order need no tail.
    order = plan.orders.item()
    values, step = np.linspace(0, order, 200_001, retstep=True)
    below = np.maximum(stats.t.cdf(values + step / 2, 2, mean, sd / np.sqrt(2)), sd**2 / (mean**2 + sd**2))
    total = one = np.diff(below, prepend=0)
    for _ in range(lead_time):
        total = signal.fftconvolve(total, one)[: values.size]
    cost = 20 * total @ (order - values) - 19 * (order - mean * (lead_time + 1))
    assert total.sum() == pytest.approx(0.95, abs=1e-3)
    assert 6 * mean - plan.profit == pytest.approx(cost, rel=0.01)
    assert cost > sd * np.sqrt(19 * (lead_time + 1))  # Scarf's bound on the total


def test_lost_sales_under_a_lead_time_match_sampled_paths():
    plan = dcopt.solve(shop(discount=1, holding=1, lead_time=2, on_hand=150, on_order=[90]))
    first, second, third = paths(100, 30, 3).T
    stock = np.maximum(np.maximum(150 - first, 0) + 90 - second, 0)
    left = np.maximum(stock + plan.orders.item() - third, 0).mean()
    assert plan.projected.item() == pytest.approx(stock.mean(), rel=5e-3)
    assert plan.profit == pytest.approx(6 * (stock.mean() + plan.orders.item() - left) - left, rel=2e-3)


def test_an_order_cycle_matches_sampled_paths():
    plan = dcopt.solve(shop(discount=1, holding=1, order_every=3))
    totals = paths(100, 30, 3).cumsum(axis=1)

    def earned(level):
        left = np.maximum(level - totals, 0).mean(axis=0)
        return (6 * (level - left[-1]) - left.sum()) / 3

    assert plan.profit == pytest.approx(earned(plan.levels.item()), rel=2e-3)
    assert earned(plan.levels.item()) == pytest.approx(max(map(earned, range(280, 360, 2))), rel=1e-4)
