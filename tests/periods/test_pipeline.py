"""The simulator with orders on their way, packs and shared limits."""

from dataclasses import replace

import numpy as np
import pytest
from lead_support import orders_of, paper_with
from lost_sales import Item

import dcopt
from dcopt.model.profit import profit
from dcopt.periods import batches

STEADY = {"distribution": "constant", "value": 4}


def test_the_books_of_a_backlog_that_outlasts_a_period():
    shop = {"price": 10, "cost": 6, "holding": 1, "penalty": 2, "unmet": "backorder", "base_demand": STEADY}
    model = dcopt.build(discount=0.5, channels={"shop": shop | {"lead_time": 2, "on_hand": -1, "on_order": [3]}})
    play = dcopt.simulate(model, [13], periods=3, paths=2).plays["levels"]
    # Levels are −1, −2 and 5: the 3 on order arrive in period 2, and the first order, of 11, in period 3.
    assert play.levels.ravel().tolist() == [-1, -2, 5]
    assert dict(play.books) == {
        "sales": 0.25 * 40,
        "backlog_paid": -10 + 0.5 * 30 + 0.25 * 60,
        "terminal_value": 0.125 * 6,
        "orders": 0.5 * 18 + 0.25 * 66,
        "holding": 0.25,
        "penalties": 2 * 5 + 0.5 * 2 * 6,
    }
    assert play.fill_rate.item() == pytest.approx(1 / 3)


def test_the_long_run_cost_is_that_of_the_markov_chain():
    item = Item(3, 3, 9, 2)
    shop = {"price": 10, "cost": 1, "holding": 1, "unmet": "lost", "base_demand": dcopt.Poisson(3), "lead_time": 2}
    model = dcopt.build(discount=1, channels={"shop": shop | {"on_hand": 5, "on_order": 3}})
    played = dcopt.simulate(model, "myopic", periods=300, paths=300)
    assert 27 - played.profit / 300 == pytest.approx(item.cost_of(orders_of(item)), rel=0.015)


def test_no_fixed_position_beats_the_plan_in_the_papers_example():
    rivals = {f"{store} {web}": [store, web] for store in (1595, 1645, 1695) for web in (980, 1010, 1040)}
    played = dcopt.simulate(paper_with(2), "myopic", periods=25, paths=400, against=rivals)
    assert min(played.loss(name)[0] for name in rivals) > 0


@pytest.mark.parametrize("lead_time", [[0, 0, 0], [2, 0, 1]])
@pytest.mark.parametrize("limited", [False, True])
def test_a_catalogue_in_packs_plays_as_if_each_path_were_solved(lead_time, limited, monkeypatch):
    items = {"item": list("abc"), "channel": ["shop"] * 3, "mean": [2.2, 9.1, 4.7], "cost": [5.1, 6.3, 4.4]}
    items |= {"case_pack": [6, 4, 1], "lead_time": lead_time, "season": ["", "1 2", ""], "group": list("xxy")}
    shop = {"price": 10, "holding": 0.3, "unmet": "lost", "base_demand": {"distribution": "poisson"}}
    limits = {"cash": dcopt.Budget(max={"x": 80, "y": 25}, on="orders", by="group")} if limited else {}
    model = dcopt.build(discount=0.99, items=items, channels={"shop": shop}, constraints=limits)

    def by_solver(position, period, on_order):
        states = zip(position - on_order.sum(axis=-1), on_order, strict=True)
        plans = [dcopt.solve(replace(model.in_period(period), on_hand=x, on_order=due)) for x, due in states]
        return position + [plan.orders for plan in plans]

    calls, optimise = [], batches.optimise
    monkeypatch.setattr(batches, "optimise", lambda *given: calls.append(given) or optimise(*given))
    played = dcopt.simulate(model, "myopic", periods=4, paths=6, against={"solver": by_solver})
    assert played.plays["myopic"].profits == pytest.approx(played.plays["solver"].profits)
    assert len(calls) <= 4


def test_only_the_paths_with_no_plan_go_without():
    shop = {"price": 10, "cost": 6, "holding": 1, "unmet": "backorder", "base_demand": dcopt.Poisson(4), "lead_time": 1}
    limits = {"cash": dcopt.Budget(max=6 * 5, on="orders")}
    model = dcopt.build(discount=0.9, channels={"shop": shop | {"penalty": 3}}, constraints=limits)
    orders = batches.Batches(model, warnings := []).orders(np.array([[[-9.0]], [[0]]]), np.zeros((1, 2, 1, 1)), 1)
    assert orders.ravel().tolist() == pytest.approx([9, 5])
    assert len(warnings) == 1


def test_one_items_own_season_serves_a_horizon():
    items = {"item": ["a"], "channel": ["shop"], "season": ["2 0.2 1"]}
    shop = {"price": 10, "cost": 6, "holding": 1, "unmet": "lost", "base_demand": dcopt.Poisson(5)}
    own = dcopt.build(discount=0.9, items=items, channels={"shop": shop})
    value = dcopt.solve(own, horizon=3).value
    assert value == dcopt.solve(dcopt.build(discount=0.9, channels={"shop": shop}, season=[2, 0.2, 1]), horizon=3).value
    low, high = dcopt.simulate(own, periods=3, paths=20_000, confidence=0.999).interval
    assert low < value < high


def test_a_solve_for_each_of_many_paths_is_refused():
    model = paper_with(1).with_constraints(risk=dcopt.CVaR(min=0, tail=0.1))
    stock = np.random.default_rng(0).uniform(300, 600, (6000, 1, 2))
    with pytest.raises(dcopt.InputError, match="5,000 separate solves"):
        batches.Batches(model, []).orders(stock, np.zeros((1, *stock.shape)), 1)


def test_many_paths_play_rounded_packs_that_keep_the_limit_and_lose_little():
    rng = np.random.default_rng(0)
    table = {"item": list("abcdefghij"), "cost": rng.uniform(3, 7, 10), "mean": rng.uniform(8, 40, 10)}
    keys = {"price": 10, "holding": 0.1, "unmet": "lost", "case_pack": 4, "base_demand": {"distribution": "poisson"}}
    model = dcopt.build(discount=0.99, items=table, channels={"shop": keys})
    model = model.with_constraints(cash=dcopt.Budget(max=700, on="orders"))
    stock, profits = rng.integers(0, 9, (21, 10, 1)).astype(float), []
    for paths, rounded in ((21, True), (6, False)):
        orders = batches.Batches(model, warnings := []).orders(stock[:paths], np.zeros((0, paths, 10, 1)), 1)
        assert any("rounded orders" in each for each in warnings) == rounded
        assert not np.any(orders % 4)
        assert np.sum(orders * model.cost, axis=(1, 2)).max() <= 700
        profits.append(sum(profit(model, levels) for levels in (stock[:paths] + orders)[:6]))
    assert 0.995 * profits[1] <= profits[0] <= 1.0001 * profits[1]


def test_a_plan_is_played_at_the_position_that_its_order_leads_to(run, tmp_path):
    shop = {"price": 10, "cost": 6, "holding": 1, "penalty": 9, "unmet": "backorder", "base_demand": dcopt.Poisson(20)}
    model = dcopt.build(discount=0.99, channels={"shop": shop | {"lead_time": 3, "on_hand": 20, "on_order": [15, 15]}})
    plan, size = dcopt.solve(model), {"periods": 8, "paths": 5}
    best = dcopt.simulate(model, "myopic", **size).profit  # with backorders, that is a fixed position
    for policy in (plan, plan.to_frame()):
        assert dcopt.simulate(model, policy, **size).profit == pytest.approx(best)
    dcopt.save(model, tmp_path / "model.toml")
    dcopt.write(plan, tmp_path / "plan.csv")
    flags = ["--levels", tmp_path / "plan.csv", "--periods", 8, "--paths", 5, "--format", "json"]
    assert run("simulate", tmp_path / "model.toml", *flags).json["profit"] == pytest.approx(best)


def test_a_plan_with_stock_above_capacity_is_played_up_to_the_capacity():
    shop = {"price": 10, "cost": 6, "unmet": "lost", "base_demand": STEADY, "on_hand": 6, "capacity": 3}
    model = dcopt.build(discount=0.9, channels={"shop": shop})
    assert dcopt.simulate(model, dcopt.solve(model), periods=2, paths=2).plays["levels"].levels.tolist() == [[6], [3]]
