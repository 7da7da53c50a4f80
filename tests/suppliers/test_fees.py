"""Fees, minimum values, set-up costs and price breaks."""

import csv

import cvxpy as cp
import highspy
import numpy as np
import pandas as pd
import pytest
from differential import suppliers as differential
from replenishment import Case, Item, drawn, excess, from_test_bed
from support import MODELS, REFERENCE

import dcopt

TEST_BED = list(csv.DictReader((REFERENCE / "fees_test_bed.csv").read_text().splitlines()))


def shop(terms, on_hand=0, top=None, **columns):
    items = {"item": ["a", "b", "c"], "supplier": ["x"] * 3, "mean": [10, 3, 0.5], "cost": [5, 8, 20]}
    channel = {"price": 30, "holding": 0.05, "unmet": "lost", "on_hand": on_hand, "case_pack": 1}
    channel["base_demand"] = {"distribution": "poisson"}
    return dcopt.build(
        discount=0.995, items=items | columns, channels={"s": channel}, suppliers={"x": terms}, **top or {}
    )


@pytest.mark.parametrize("seed", range(25))
def test_one_cycles_optimum_is_that_of_brute_force(seed):
    assert list(differential.against_brute_force(seed)) == []


@pytest.mark.parametrize("seed", range(25))
def test_solvers_and_files_agree_on_untidy_models(seed):
    assert list(differential.disagreements(seed, "highs" if seed % 3 else "pyomo")) == []


def test_the_published_cases_are_near_their_optimum():
    found = [excess(from_test_bed(row), float(row["optimal"])) for row in TEST_BED[:24:3]]
    assert -1e-4 < min(found) <= np.mean(found) < 0.001


@pytest.mark.parametrize(
    ("case", "most"),
    [
        (Case((Item(0.5, 0.12, 5),), False, {"fee": 0.5}, lead_time=1), 0.001),  # a single row gets its (s, S) rule
        (Case((Item(0.4, 0.4, 20, pack=2),), True, {"fee": 2}), 0.001),
        (Case((Item(0.3, 0.62, 22, variance=2.1),), False, {"fee": 1.2}), 0.001),  # it far outlasts its fixed life
        (Case((Item(2, 0.2, 5, setup=6),), True), 0.005),
        (Case((Item(3, 0.3, 9, variance=2, pack=4),), True, {"fee": 9}, lead_time=2), 0.02),
        (Case((Item(0.7, 0.3, 12, cost=14, variance=1.9),), False, {"min_value": 62}), 0.01),
        (Case((Item(3, 0.1, 6, cost=3.6, pack=6),), False, {"fee": 4.4, "free_from": 60}, lead_time=2), 0.02),
        (Case((Item(0.7, 0.3, 12, cost=14, breaks=((9, 10.5),)),), False), 0.01),
        (Case((Item(3.9, 0.021, 0.7, cost=2.1, pack=12, breaks=((27, 2.01),)),), False), 0.02),
        (drawn(26, "fee"), 0.02),
        (drawn(26, "min_value"), 0.06),
    ],
)
def test_the_policy_is_near_that_of_value_iteration(case, most):
    assert -1e-4 < excess(case) < most


def test_a_fee_that_no_single_period_pays_is_spread_over_many():
    model = shop({"fee": 600})
    assert dcopt.solve(model).suppliers["x"].fee == 600
    myopic = dcopt.solve(model.with_values({"look_ahead": False}))
    assert (myopic.suppliers["x"].decision, myopic.fees) == ("wait", 0)
    assert "Set look_ahead = true" in myopic.warnings[0]


def test_a_plan_says_what_it_added_to_reach_a_minimum():
    free = dcopt.solve(shop({}, top={"look_ahead": False}))
    plan = dcopt.solve(
        shop({"min_value": free.order_cost + 30, "fee": 2, "free_from": 5000}, top={"look_ahead": False})
    )
    order = plan.suppliers["x"]
    assert [item for item, _ in order.topped_up] == [
        item for item, more in zip("abc", plan.orders > free.orders, strict=True) if more
    ]
    assert (order.decision, order.value, order.to_free_delivery) == ("order", plan.order_cost, 5000 - plan.order_cost)
    assert plan.to_dict()["suppliers"]["x"]["fee"] == plan.to_dict()["fees"] == 2
    assert "below its min_value" in dcopt.evaluate(plan.model, free).broken[0]


def test_a_tight_budget_shortens_the_order_and_does_not_stop_it():
    model = shop({"fee": 40})
    wanted = dcopt.solve(model).order_cost
    plan = dcopt.solve(model.with_constraints(cash=dcopt.Budget(max=wanted / 4, on="orders")))
    assert wanted / 8 < plan.order_cost <= wanted / 4
    assert "To keep within 'cash'" in str(plan)
    assert "To keep within" not in str(dcopt.solve(model.with_constraints(cash=dcopt.Budget(max=2 * wanted))))
    assert plan.fill_rate.min() > 0.9


def test_the_item_that_is_cheapest_to_hold_does_not_fill_every_order():
    model = shop({"min_value": 400}, holding=[0.3, 0.4, 0])
    assert dcopt.simulate(model, periods=60, paths=4).plays["optimal"].mean_level[2] < 8


def test_a_budget_and_the_order_list_count_the_prices_that_are_paid():
    model = shop({}, price_breaks=["40:4", "", ""], top={"constraints": {"cash": dcopt.Budget(max=1000, on="orders")}})
    plan = dcopt.solve(model)
    assert plan.orders[0, 0] >= 40
    assert plan.order_list().order_cost.tolist() == (plan.orders.ravel() * [4, 8, 20]).tolist()
    assert plan.constraints["cash"].value == plan.order_cost


def test_a_break_that_pays_for_ever_in_one_cycle_is_unbounded():
    with pytest.raises(dcopt.UnboundedError, match=r"item 'a'.*price break"):
        dcopt.solve(shop({}, price_breaks=["40:4", "", ""], top={"look_ahead": False}))


def test_a_conflict_with_the_terms_names_the_limit_that_ends_it():
    limits = {"cash": dcopt.Budget(max=300, on="orders"), "promise": dcopt.ServiceLevel(min=0.9)}
    with pytest.raises(dcopt.InfeasibleError) as caught:
        dcopt.solve(shop({"min_value": 500}, top={"constraints": limits}))
    assert caught.value.limits["cash"] == 500


def test_terms_that_cannot_hold_get_a_warning():
    plan = dcopt.solve(shop({"min_value": 5000}, capacity=[20, 20, 20], price_breaks=["10:6", "", ""]))
    assert not plan.orders.any()
    assert "price break of item 'a'" in plan.warnings[0]
    assert "hold only 660" in plan.warnings[1]


def test_a_floor_on_risk_counts_the_fee_and_not_its_premium():
    model = shop({"fee": 40}).with_constraints(risk=dcopt.CVaR(tail=1, min=-1e6))
    plan = dcopt.solve(model, samples=4000)
    assert plan.fees == 40
    assert plan.constraints["risk"].value == pytest.approx(plan.profit, rel=2e-3)


def test_an_analyst_can_limit_the_number_of_orders(tmp_path):
    model = dcopt.load(MODELS / "suppliers.toml")
    part = dcopt.cvxpy.formulate(model)
    problem = cp.Problem(cp.Maximize(part.profit), [*part.constraints, cp.sum(part.variables["terms.fees.mode"]) <= 1])
    assert sum(each.decision == "order" for each in dcopt.refine(problem, part).suppliers.values()) == 1
    assert sum(each.decision == "order" for each in dcopt.solve(model).suppliers.values()) == 2


def test_the_exported_program_has_the_same_optimum(tmp_path):
    model, highs = dcopt.load(MODELS / "suppliers.toml"), highspy.Highs()
    dcopt.export(model, tmp_path / "shop.lp")
    highs.setOptionValue("output_flag", False)
    highs.readModel(str(tmp_path / "shop.lp"))
    highs.run()
    assert abs(highs.getObjectiveValue()) == pytest.approx(dcopt.solve(model).objective, rel=1e-4)


def test_a_simulation_keeps_the_books_of_fees_and_breaks():
    model = shop({"fee": 7, "lead_time": 1}, price_breaks=["40:4", "", ""], setup_cost=[0, 3, 0])
    books = (
        dcopt.simulate(model, lambda stock, period: stock + (period == 1) * np.c_[[50, 2, 0]], periods=3, paths=2)
        .plays["<lambda>"]
        .books
    )
    assert (books["fees"], books["orders"]) == pytest.approx((0.995 * 10, 0.995 * (50 * 4 + 2 * 8)))


def history(weeks=40):
    days, rng = pd.date_range("2025-06-02", periods=weeks, freq="7D"), np.random.default_rng(0)
    return pd.concat(
        pd.DataFrame({"date": days, "item": item, "sales": rng.poisson(mean, weeks)})
        for item, mean in (("a", 10), ("b", 4))
    )


def price_list(terms):
    items = {"item": ["a", "b"], "supplier": ["x", "x"], "cost": [5, 8], "on_hand": [20, 9]}
    channel = {"price": 14, "holding": 0.05, "unmet": "lost", "case_pack": 1}
    return {"discount": 0.998, "items": items, "channels": {"s": channel}, "suppliers": {"x": terms}}


def test_a_fit_dates_the_model_and_its_terms():
    orders = {"item": ["a"], "quantity": [30], "due": ["2026-03-17"]}
    model = dcopt.fit(
        history(), price_list({"order_every": "3 weeks", "next_order": "2026-03-02"}), open_orders=orders
    ).model
    assert (str(model.today), model.order_every.max(), model.next_order.max()) == ("2026-03-09", 3, 2)
    assert dcopt.solve(model).orders.max() == 0
    assert dcopt.solve(model.with_values({"lead_time": 2})).projected[0, 0] == pytest.approx(31.5, abs=1.5)


def test_a_backtest_keeps_order_days_and_minimum_values_and_pays_fees():
    result = dcopt.backtest(
        history(), price_list({"order_every": 2, "next_order": 1, "fee": 12, "min_value": 250}), periods=16
    )
    for row in result.rows:
        values = (result.orders[row["policy"]] * result.model.cost).sum(axis=(1, 2))
        assert not values[::2].any()
        assert values[values > 0].min() >= 250
        assert row["fees"] == 12 * np.count_nonzero(values)


def test_the_report_lists_suppliers_and_late_orders(tmp_path):
    dcopt.write_report(dcopt.solve(dcopt.load(MODELS / "suppliers.toml")), tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text("utf-8")
    assert all(words in page for words in ("Open orders to chase", "overdue", "Dunmore", "wait", "<td>Fees</td>"))


@pytest.mark.parametrize("unmet", ["lost", "backorder"])
def test_a_floor_on_risk_follows_paths_through_the_cycle(unmet):
    model = dcopt.paper_model().with_values(
        {"unmet": unmet, "order_every": 3, "capacity": 3000, "setup_cost": 900, "look_ahead": False}
    )
    periods = 1 + model.discount + model.discount**2

    def worst_tenth(plan):
        profits = dcopt.simulate(model, plan.levels, periods=3, paths=50_000).plays["levels"].profits
        return np.sort(profits)[:5000].mean() / periods

    free = dcopt.solve(model.with_constraints(risk=dcopt.CVaR(tail=0.1, min=0)), samples=4000)
    assert free.constraints["risk"].value == pytest.approx(worst_tenth(free), rel=0.02)
    floor = dcopt.CVaR(tail=0.1, min=free.constraints["risk"].value + 10)
    safer = dcopt.solve(model.with_constraints(risk=floor), samples=300)
    assert safer.constraints["risk"].met
    assert safer.constraints["risk"].value == pytest.approx(worst_tenth(safer), rel=0.05)


def lone(top=None, fee=0, **keys):
    channel = {"price": 10, "cost": 5, "holding": 0.1, "unmet": "lost", "case_pack": 1, "supplier": "x"}
    channels = {"s": channel | keys | {"base_demand": dcopt.Poisson(10)}}
    return dcopt.build(discount=0.998, channels=channels, suppliers={"x": {"fee": fee}}, **top or {})


@pytest.mark.parametrize("keys", [{"fee": 20}, {"setup_cost": 20}, {"price_breaks": "50:4"}])
def test_a_limit_makes_an_order_smaller_and_does_not_stop_it(keys):
    part = dcopt.cvxpy.formulate(lone(**keys))
    problem = cp.Problem(cp.Maximize(part.profit), [*part.constraints, part.order <= 40])
    assert dcopt.refine(problem, part).orders.item() == 40
    order = dcopt.solve(lone({"constraints": {"cash": dcopt.Budget(max=195, on="orders")}}, **keys)).orders.item()
    assert order == dcopt.solve(lone()).orders.item() if "price_breaks" in keys else 25 <= order <= 40


@pytest.mark.parametrize("keys", [{"fee": 50}, {"price_breaks": "200:3"}])
def test_profit_per_period_spreads_a_fee_or_a_saving_over_the_orders_life(keys):
    model = lone(**keys).with_values({"discount": 1})
    steady = dcopt.simulate(model, periods=100, paths=20).profit / 100
    assert dcopt.solve(model).profit == pytest.approx(steady, rel=0.2)  # the first period holds the most


def test_a_sampled_plan_with_terms_gets_a_confidence_bound():
    plan = dcopt.solve(lone(fee=20), samples=500, confidence=0.9, replications=5)
    assert plan.objective - dcopt.solve(lone(fee=20)).objective < 1
    assert 0 <= plan.gap_bound.bound < 0.01 * plan.objective


def test_a_floor_on_risk_does_not_hide_that_a_break_pays_for_ever():
    risk = {"constraints": {"risk": dcopt.CVaR(tail=0.5, min=0)}}
    model = lone(risk, price_breaks="20:4", fee=5, stock_effect={"s": 0.3})
    with pytest.raises(dcopt.UnboundedError):
        dcopt.solve(model, samples=50)


@pytest.mark.parametrize("share", [0.95, 0.8, 0.65, 0.5, 0.35])
def test_a_budget_that_cuts_an_order_starves_no_item(share):
    model = shop({"fee": 40})
    budget = share * dcopt.solve(model).order_cost
    plan = dcopt.solve(model.with_constraints(cash=dcopt.Budget(max=budget, on="orders")))
    assert 0.7 * budget < plan.order_cost <= budget
    assert plan.fill_rate.min() > 0.9


@pytest.mark.parametrize("pack", [0, 1, 12])
@pytest.mark.parametrize("terms", [{"fee": 40}, {"min_value": 400}, {"fee": 25, "free_from": 600}])
def test_a_budget_that_the_orders_keep_anyway_changes_none(terms, pack):
    model = shop(terms | {"lead_time": 1}, on_hand=4, case_pack=[pack] * 3)
    free = dcopt.solve(model)
    plan = dcopt.solve(model.with_constraints(cash=dcopt.Budget(max=free.order_cost + 0.01, on="orders")))
    assert plan.orders == pytest.approx(free.orders, abs=1e-3)
