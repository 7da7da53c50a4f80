"""Small catalogues on which a solver once called a wrong plan optimal."""

from pathlib import Path

import pytest
from support import EVERY

import dcopt

WHOLE = [each for each in EVERY if each.values[0]["solver"] in ("native", "highs")]


def case(name):
    return dcopt.load(Path(__file__).parent / "cases" / name / "model.toml")


def optimal(plan):
    assert (plan.status, plan.gap <= 1e-6) == ("optimal", True)
    return plan


@pytest.mark.parametrize("route", WHOLE)
def test_whole_units_are_each_items_own_best(route):
    model = case("whole-units-lose-millions")
    plan = optimal(dcopt.solve(model, **route))
    assert plan.profit == pytest.approx(1_821_261.7, abs=0.1)
    assert plan.levels[model.index("i5", "store")] == 559
    # Profit is flat at the top: a level that is off by 3e-4 loses a hundredth of mip_gap.
    assert plan.levels == pytest.approx(dcopt.solve(model.with_values({"store.case_pack": 0})).levels, abs=1, rel=3e-4)


@pytest.mark.parametrize("route", WHOLE)
def test_screws_get_the_level_of_laptops_with_the_same_ratios(route):
    assert optimal(dcopt.solve(case("laptop-and-screw"), **route)).levels == pytest.approx(1442, abs=1)


@pytest.mark.parametrize("route", WHOLE)
def test_packs_under_a_budget(route):
    plan = optimal(dcopt.solve(case("packs-under-a-budget"), **route))
    assert plan.profit == pytest.approx(15_059.25, abs=0.02)
    assert plan.levels[plan.model.present].tolist() == [402, 123_120, 0]


@pytest.mark.parametrize("route", EVERY)
def test_an_item_that_no_limit_touches_gets_its_own_optimum(route):
    plan = optimal(dcopt.solve(case("small-item-in-clarabel"), **route))
    assert plan.levels[1, 0] == pytest.approx(14.42, abs=0.005)


@pytest.mark.parametrize("route", EVERY)
def test_a_small_item_under_a_shared_budget_pays_the_same_price(route):
    model = case("small-item-in-clarabel").with_constraints(fill=None, cash=dcopt.Budget(max=1.1e9))
    laptops, screws = optimal(dcopt.solve(model, **route)).levels.ravel()
    assert laptops + screws * 0.6 / 12_000 == pytest.approx(1.1e9 / 12_000, rel=1e-9)
    assert screws == pytest.approx(laptops / 10_000, rel=1e-4)  # the same ratios, and a ten-thousandth of the demand


@pytest.mark.parametrize("route", EVERY)
def test_an_exact_budget_on_stakes_ten_powers_apart(route):
    assert optimal(dcopt.solve(case("numerical-trouble"), **route)).profit == pytest.approx(1_946_412_979, rel=1e-8)


@pytest.mark.parametrize("route", [{}, *EVERY[1:]])
def test_a_floor_on_a_small_item_has_that_items_tolerance(route):
    with pytest.raises(dcopt.InfeasibleError) as caught:
        dcopt.solve(case("cvar-on-a-small-item"), samples=200, **route)
    assert caught.value.limits == pytest.approx({"risk": 22.19}, abs=0.011)


@pytest.mark.parametrize("route", EVERY)
def test_free_stock_is_unbounded_unless_a_limit_covers_it(route):
    model = case("free-stock")
    with pytest.raises(dcopt.UnboundedError, match="item 'a'"):
        dcopt.solve(model, **route)
    plan = dcopt.solve(model.with_constraints(room=dcopt.Linear(max=150, where={"item": "a"})), **route)
    assert plan.levels[0, 0] == pytest.approx(150)


@pytest.mark.parametrize("route", EVERY)
def test_an_item_with_no_stock_has_a_fill_rate_of_zero(route):
    plan = dcopt.solve(case("negative-fill-rate"), **route)
    assert (plan.levels[0, 0], plan.fill_rate[0, 0]) == (0, 0)


@pytest.mark.parametrize("route", EVERY)
@pytest.mark.parametrize("capacity", [0.001, 0.05, 3])
def test_an_item_with_no_demand_is_not_rounded_up_to_a_small_capacity(route, capacity):
    table = {"item": ["dead", "screws"], "mean": [0, 5e6], "sd": [0, 1e6], "capacity": [capacity, None]}
    keys = {"price": 10, "cost": 5, "holding": 1, "unmet": "lost", "base_demand": {"distribution": "normal"}}
    model = dcopt.build(discount=0.9, items=table, channels={"store": keys})
    assert optimal(dcopt.solve(model, **route)).levels[0, 0] == 0


@pytest.mark.parametrize("route", [{}, *EVERY[1:]])
def test_a_cheap_item_meets_a_floor_however_little_that_saves_beside_laptops(route):
    """A spare screw costs a tenth of a spare washer, so screws take the whole floor: 5,000 times their demand."""
    table = {"item": ["laptop", "washer", "screw"], "price": [5e4, 0.2, 0.02], "cost": [3e4, 0.1, 0.01]}
    table |= {"value": [1e6, 5e6, 1], "kind": ["large", "small", "small"]}
    keys = {"unmet": "lost", "base_demand": {"distribution": "constant"}}
    model = dcopt.build(discount=0.9, items=table, channels={"store": keys})
    plan = dcopt.solve(model.with_constraints(floor=dcopt.Linear(min=5_005_000, where={"kind": "small"})), **route)
    assert optimal(plan).levels.ravel() == pytest.approx([1e6, 5e6, 5000], rel=1e-5)


@pytest.mark.parametrize("route", [{}, *EVERY[1:]])
def test_free_stock_is_lowered_to_a_floor_and_not_through_it(route):
    keys = {"price": 2, "cost": 0, "unmet": "lost", "base_demand": {"distribution": "uniform", "low": 0, "high": 100}}
    model = dcopt.build(discount=0.9, channels={"store": keys}, constraints={"floor": dcopt.Linear(min=500)})
    assert dcopt.solve(model, **route).levels.item() == pytest.approx(500, abs=1e-5)


@pytest.mark.parametrize("route", EVERY)
@pytest.mark.parametrize("sd", [5, 12])
def test_a_fill_rate_holds_where_other_stock_draws_all_its_demand_away(route, sd):
    """Store stock always pays, and takes 0.04 online sales a unit. The promise stops it at 50 / 0.04."""
    keys = {"price": 10, "cost": 4, "unmet": "lost", "base_demand": {"distribution": "lognormal", "mean": 50, "sd": sd}}
    channels = {
        "store": keys | {"stock_effect": {"store": 0.3}, "capacity": 5000},
        "online": keys | {"stock_effect": {"store": -0.04}, "on_hand": 100, "capacity": 100},
    }
    promise = dcopt.FillRate(min=0.9, where={"channel": "online"})
    plan = optimal(dcopt.solve(dcopt.build(discount=0.9, channels=channels, constraints={"fill": promise}), **route))
    assert plan.levels[0] == pytest.approx([1250, 100], rel=1e-5)
    assert (plan.constraints["fill"].binding, plan.constraints["fill"].value > 0.5) == (True, True)
