"""What `validate` varies, what it keeps, how it judges small items, and what it tells of a counterexample."""

import pickle
from dataclasses import fields, replace

import numpy as np
import pytest
from differential.suppliers import untidy
from scipy import optimize, stats
from support import MODELS

import dcopt
from dcopt.analysis.draws import models_around
from dcopt.analysis.referee import keys
from dcopt.model.catalogue import NUMBER_KEYS
from dcopt.model.supply.suppliers import ROW_TERMS, Supplier


def shop(price=20, demand=None, discount=0, **more):
    channel = {"price": price, "cost": 6, "unmet": "lost", "base_demand": demand or dcopt.Normal(100, 20)}
    return dcopt.build(discount=discount, channels={"shop": channel | more})


def laptops_and_screws(**more):
    items = {"item": ["laptop", "screw"], "price": [2500, 0.05], "cost": [1000, 0.02], "mean": [2000, 30]}
    channel = {"unmet": "lost", "base_demand": {"distribution": "normal"}}
    return dcopt.build(discount=0, channels={"shop": channel}, items=items | {"sd": [300, 5]} | more)


def textbook(model):
    return model.demand.quantile(1 - model.cost / model.price)


def solved(model):
    return dcopt.solve(model).levels


def around(model, draws=30):
    return list(models_around(model, draws, 0.3, {}, 0, tighten=False))


def test_a_formula_that_ignores_the_spread_is_wrong():
    def ignores_sd(model):
        return model.demand.mean * (1 + 0.2 * stats.norm.ppf(1 - model.cost / model.price))

    result = dcopt.validate(shop(), ignores_sd, draws=10, add_capacities=False)
    assert (result.trials[0].outcome, result.passed) == ("agreed", False)
    [row] = result.to_dict()["counterexample"]["inputs"]["rows"]
    assert (row["price"], row["cost"], row["distribution"]) == (20, 6, "normal")
    assert row["sd"] != row["mean"] / 5
    assert all(row[key] == float(f"{row[key]:.2g}") for key in ("mean", "sd"))
    assert f"\nsd            {row['sd']:g}\n" in str(result)
    assert pickle.loads(pickle.dumps(result)).to_dict() == result.to_dict()


def test_a_formula_that_stocks_no_screws_is_wrong():
    result = dcopt.validate(laptops_and_screws(), lambda m: textbook(m) * [[1], [0]], draws=5, add_capacities=False)
    assert result.counts["suboptimal"] == 5
    assert max(trial.relative_regret for trial in result.trials) < result.tolerance
    assert "on item 'screw' (100.000% of its own)" in str(result)


def test_the_textbook_newsvendor_passes_on_a_thin_margin():
    result = dcopt.validate(shop(7), textbook, draws=25, add_capacities=False)
    assert result.counts["agreed"] == 25
    assert {"distribution", "holding", "capacity", "discount"} <= set(result.never_varied)
    assert not {"price", "cost", "base_demand.mean", "base_demand.sd", "base_demand"} & set(result.never_varied)


def test_a_range_may_break_an_ordering_and_bounds_the_counterexample():
    result = dcopt.validate(shop(10), textbook, ranges={"price": (4.2, 6.5)}, draws=8, add_capacities=False)
    model = result.counterexample.model
    assert 4.2 <= model.price.item() < model.cost.item() == 6
    assert {"cost", "base_demand.sd"} <= set(result.never_varied)


@pytest.mark.parametrize("pack", [0, 1])
def test_a_small_item_is_judged_under_a_shared_budget_too(pack):
    model = laptops_and_screws(case_pack=[pack, pack]).with_constraints(cash=dcopt.Budget(max=1_800_500))
    options = {"draws": 3, "add_capacities": False}
    assert dcopt.validate(model, solved, **options).passed
    result = dcopt.validate(model, lambda m: solved(m) * (np.array(m.items) != "screw")[:, None], **options)
    stocked = [solved(trial.model)[1, 0] > 0 for trial in result.trials]  # a tight budget may leave screws out
    assert [trial.outcome == "suboptimal" for trial in result.trials] == stocked
    assert result.counterexample.model.items == ("screw",)


@pytest.mark.parametrize("first", [0, 1])
def test_another_optimum_is_not_wrong_though_one_item_earns_less(first):
    """Both items sell all that the budget buys, at one margin."""
    items = {"item": ["a", "b"], "price": [10, 10], "cost": [6, 6]}
    channels = {"shop": {"unmet": "lost", "base_demand": dcopt.Uniform(100, 200)}}
    model = dcopt.build(discount=0, channels=channels, items=items, constraints={"cash": dcopt.Budget(max=300)})

    def all_on_one(drawn):
        return np.eye(2)[first] * drawn.constraints["cash"].max / 6

    assert dcopt.validate(model, all_on_one, ranges={"cash.max": (200, 500)}, draws=3, add_capacities=False).passed


def test_a_slack_budget_is_made_to_bind_or_else_named():
    model = laptops_and_screws().with_constraints(cash=dcopt.Budget(max=1e8))
    assert dcopt.validate(model, textbook, draws=2).counterexample.reason.startswith("cash")
    result = dcopt.validate(model, textbook, draws=2, add_capacities=False)
    assert (result.passed, result.never_binding) == (True, ("cash",))


def test_a_catalogue_shrinks_to_the_two_items_that_a_fault_needs():
    rng = np.random.default_rng(0)
    items = {"item": list(range(40)), "price": rng.uniform(8, 30, 40), "mean": rng.uniform(20, 90, 40)}
    channels = {"shop": {"cost": 6, "unmet": "lost", "base_demand": {"distribution": "gamma", "sd": 9}}}
    model = dcopt.build(discount=0, channels=channels, items=items, constraints={"cash": dcopt.Budget(max=9000)})

    def pro_rata(drawn):
        return textbook(drawn) * min(1, drawn.constraints["cash"].max / np.sum(drawn.cost * textbook(drawn)))

    worst = dcopt.validate(model, pro_rata, draws=6, add_capacities=False).counterexample
    assert len(worst.model.items) == 2
    budget = worst.model.constraints["cash"].max
    assert budget == float(f"{budget:.2g}")

    def earned(first):
        levels = np.array([[first], [(budget - first * worst.model.cost[0, 0]) / worst.model.cost[1, 0]]])
        sold = worst.model.demand.mean - worst.model.demand.shortage(levels)
        return np.sum(worst.model.price * sold - worst.model.cost * levels)

    best = optimize.minimize_scalar(lambda first: -earned(first), bounds=(0, budget / worst.model.cost[0, 0]))
    assert worst.regret == pytest.approx(-best.fun - earned(worst.levels[0, 0]), rel=1e-4)


@pytest.mark.parametrize(
    "demand",
    [
        dcopt.Uniform(20, 80),
        dcopt.Triangular(10, 10, 70),
        dcopt.Beta(2, 5, 10, 90),
        dcopt.NegativeBinomial(9, 3.1),
        dcopt.WorstCase(50, 20),
        dcopt.Samples([1, 4, 9, 30], [1, 2, 2, 1]),
        dcopt.Quantiles([0.1, 0.5, 0.9], [0, 20, 34]),
        stats.weibull_min(2, scale=80),
    ],
)
def test_the_shape_of_demand_varies_within_its_family(demand):
    drawn = [model.demand for model in around(shop(demand=demand), 12)]
    assert len({each.distribution.item() for each in drawn}) == 1
    assert len({round((each.sd / each.mean).item(), 6) for each in drawn}) == 12


def test_demand_with_no_parameters_is_said_to_stay():
    demand = stats.rv_histogram(([1, 3], [0, 10, 40]), density=False)
    assert "base_demand" in dcopt.validate(shop(demand=demand), draws=2).never_varied


@pytest.mark.parametrize("seed", [0, 4, 19, 23])
def test_draws_keep_the_form_and_the_orderings_of_an_untidy_catalogue(seed, tmp_path):
    given = dcopt.build(**untidy(seed))
    for model in around(given, 8):
        assert np.all((model.price > model.cost)[given.present])
        assert np.all(model.salvage <= model.cost)
        breaks = model.price_breaks[..., 1]
        assert np.all((breaks < model.cost[:, :, None]) | np.isinf(breaks))
        assert np.array_equal(model.case_pack, np.round(model.case_pack))
        assert np.array_equal(model.delay > 0, given.delay > 0)
        assert np.all(model.delay == model.delay.max(axis=1, keepdims=True), where=given.present)
        assert np.array_equal(model.order_every > 1, given.order_every > 1)
    dcopt.save(model, tmp_path / "model.toml")
    loaded = dcopt.load(tmp_path / "model.toml")
    for key in ("delay", "order_every", "next_order", "sells_until", "setup_cost", "salvage", "price_breaks"):
        assert getattr(loaded, key) == pytest.approx(getattr(model, key))


def test_a_lead_time_varies_but_stays_behind_what_is_on_order():
    model = shop(discount=1, holding=1, lead_time=3, on_order=[90, 100])
    assert {each.delay.item() for each in around(model)} == {3, 4}
    assert {each.delay.item() for each in around(model.with_values({"on_order": 190}))} == {2, 3, 4}
    assert {each.discount for each in around(model)} == {1}


@pytest.mark.parametrize("key", ["fee", "free_from", "min_value", "lead_time", "order_every"])
def test_each_of_a_suppliers_terms_varies(key):
    given = dcopt.load(MODELS / "suppliers.toml")
    name = "Claymoor" if key in ("min_value", "order_every") else "Brightwell"
    assert len({getattr(each.suppliers[name], key) for each in around(given, 24)[1:]}) > 1


def test_a_formula_that_knows_one_fee_only_is_wrong():
    channel = {"price": 10, "cost": 6, "holding": 0.2, "unmet": "lost", "base_demand": dcopt.Normal(20, 4)}
    model = dcopt.build(discount=0.99, channels={"shop": channel | {"supplier": "A"}}, suppliers={"A": {"fee": 60}})
    assert dcopt.validate(model, solved, draws=4).counts["agreed"] == 4
    result = dcopt.validate(model, lambda m: solved(m.with_values({"suppliers.A.fee": 60})), draws=5)
    assert result.to_dict()["counterexample"]["inputs"]["suppliers"]["A"]["fee"] != 60


def test_no_solver_runs_for_a_formula_that_declines(monkeypatch):
    monkeypatch.setattr("dcopt.analysis.referee.trial.optimise", None)
    model = dcopt.load(MODELS / "suppliers.toml")
    assert dcopt.validate(model, lambda _: None, draws=5, add_capacities=False).counts["declined"] == 5
    result = dcopt.validate(model)
    assert (len(result.trials), result.passed) == (1, False)
    assert "Give a formula of your own" in result.warnings[-1]


def test_the_values_that_a_constraint_chooses_by_stay():
    model = laptops_and_screws(case_pack=[6, 12], volume=[3, 0.1])
    model = model.with_constraints(shelf=dcopt.Linear(weights="volume", where={"case_pack": 12}, min=2, max=2))
    for drawn in around(model, 4)[1:]:
        assert drawn.case_pack.ravel().tolist() == [6, 12]
        assert drawn.constraints["shelf"].min == drawn.constraints["shelf"].max != 2
        assert drawn.columns["volume"].numbers[1, 0] != 0.1


def test_every_numeric_key_has_its_line():
    known = {*keys.ROW_KEYS, *keys.SUPPLIER_KEYS, "price_breaks"}
    no_part_of_a_plan = {"seen_min", "seen_max"}
    assert {*NUMBER_KEYS, *ROW_TERMS, *(each.name for each in fields(Supplier))} - known == no_part_of_a_plan


def test_one_line_has_a_key_varied_and_shown(monkeypatch):
    monkeypatch.setitem(keys.ROW_KEYS, "seen_min", keys.Key(keys.Unit.STOCK))
    model = replace(shop(), seen_min=np.array([[50.0]]))
    result = dcopt.validate(model, lambda m: textbook(m) * m.seen_min / 50, draws=6, add_capacities=False)
    assert result.to_dict()["counterexample"]["inputs"]["rows"][0]["seen_min"] != 50
