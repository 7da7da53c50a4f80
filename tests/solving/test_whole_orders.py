"""Whole orders where a solver's proof may be false, or the best plan lies far from demand."""

from dataclasses import replace

import numpy as np
import pytest
import shop
from differential.test_cases import case
from differential.trial import regression, solved, trial

import dcopt
from dcopt.plans.solution import Stop
from dcopt.solving.effort import Unfinished
from dcopt.solving.general.session import Run, Session


def test_a_bound_that_one_more_pack_beats_is_not_believed():
    """HiGHS 1.16 has proved 10,000 packs optimal here, with presolve and without."""
    drawn = regression("one-more-pack")
    assert dcopt.solve(dcopt.build(**drawn.keys)).levels.tolist() == [[541_392, 240_024, 908_560]]
    assert trial(drawn, ["default", "refine-pyomo"])["refine-pyomo"][0] in ("right", "unproved")


@pytest.mark.parametrize("route", ["refine-cvxpy", "refine-pyomo"])
def test_a_round_that_time_cuts_short_does_not_replace_a_better_one(route, monkeypatch):
    model = shop.model(shop.table(3, packs=True, family="gamma"))
    rounds, solve, best = [], Session.solve, dcopt.solve(model).profit

    def spoiled(session, gap):
        """After the first round, the solver stops early, with nothing ordered."""
        run, [part] = solve(session, gap), session.parts
        if not rounds:
            rounds.append(part.levels())
            monkeypatch.setattr(part, "tighten", lambda: True)
            return Run(run.stop, 1.0)
        if part.program.region is not None:
            raise Unfinished("highs", Stop.TIME_LIMIT)
        part.set_real("level", model.on_hand.ravel())
        part.set_real("shortage", part.shortages().true)
        return Run(Stop.TIME_LIMIT, best)

    monkeypatch.setattr(Session, "solve", spoiled)
    plan = solved(route, model)
    assert (plan.status, plan.levels) == ("time_limit", pytest.approx(rounds[0]))
    assert plan.profit == pytest.approx(best, rel=1e-4)


def test_small_items_that_cannot_be_refined_are_not_called_optimal(monkeypatch):
    solve = Session.solve

    def failing(session, gap):
        if session.parts[0].program.region is not None:
            raise Unfinished("highs", Stop.GAVE_UP)
        return Run(solve(session, gap).stop, 0.5 * gap / session.money)

    monkeypatch.setattr(Session, "solve", failing)
    plan = dcopt.solve(case("laptop-and-screw").with_constraints(cash=dcopt.Budget(max=1e12)), solver="highs")
    assert plan.status == "feasible"
    assert "could not settle the level of item 'screw" in plan.notes[0]


@pytest.mark.parametrize("route", ["refine-cvxpy", "refine-pyomo"])
def test_a_minimum_order_under_a_joint_fill_rate_needs_no_capacity(route):
    table = {"item": ["paper", "stamp"], "mean": [50_000, 2], "effect_store": [0, 0.01], "min_order": [0, 5]}
    keys = {"price": 2, "cost": 1, "holding": 0.1, "unmet": "lost", "base_demand": {"distribution": "poisson"}}
    model = dcopt.build(discount=0.9, items=table, channels={"store": keys})
    model = model.with_constraints(fill=dcopt.FillRate(min=0.9, aggregate=True))
    plan = solved(route, model)
    assert (plan.status, plan.profit) == ("optimal", pytest.approx(dcopt.solve(model).profit, rel=1e-6))


def test_native_finds_the_plan_that_too_fine_an_epsilon_hides_from_highs():
    """The oracle's own search finds this profit too."""
    plan = dcopt.solve(dcopt.build(**regression("fine-epsilon").keys))
    assert (plan.status, plan.profit) == ("optimal", pytest.approx(470_223.734, rel=1e-6))


def test_screws_count_in_a_limit_with_laptops():
    """The floor takes two laptops and 100,000 screws, each of which is a ten-billionth of a laptop there."""
    table = {"item": ["laptop", "screw"], "cost": [1, 1e-6], "price": [1, 1e-6], "weight": [1, 1e-10]}
    keys = {"unmet": "lost", "case_pack": 1, "base_demand": {"distribution": "constant", "value": 0}}
    model = dcopt.build(discount=0, items=table | {"capacity": [5, 300_000]}, channels={"store": keys})
    plan = dcopt.solve(model.with_constraints(floor=dcopt.Linear(weights="weight", min=2 + 1e-5)))
    assert (plan.status, plan.levels.ravel()) == ("optimal", pytest.approx([2, 100_000], rel=1e-2))


@pytest.mark.parametrize("name", ["far-levels-in-packs-a", "far-levels-in-packs-b"])
def test_whole_orders_beyond_the_first_level_bounds(name):
    assert trial(regression(name), ["default"])["default"][:2] == ("right", "")


@pytest.mark.parametrize("route", ["default", "highs", "pyomo"])
@pytest.mark.parametrize(
    ("penalty", "limits"),
    [
        (0, {"promise": dcopt.ServiceLevel(min=0.9, where={"channel": "store"})}),
        (0, {"promise": dcopt.FillRate(min=0.99, where={"channel": "store"})}),
        (5000, {}),
    ],
    ids=["service level", "fill rate", "penalty"],
)
def test_stock_far_above_its_demand_can_stand_in_for_a_large_minimum_order(route, penalty, limits):
    """The store lacks one unit. About 100 online draw that demand away, for less than 500 in the store would cost."""
    keys = {"price": 2, "cost": 1, "holding": 1, "unmet": "lost", "case_pack": 1}
    store = {"on_hand": 9, "min_order": 500, "penalty": penalty, "stock_effect": {"online": -0.01}}
    channels = {
        "store": keys | store | {"base_demand": {"distribution": "constant", "value": 10}},
        "online": keys | {"base_demand": {"distribution": "constant", "value": 1}},
    }
    model = dcopt.build(discount=0.9, channels=channels, constraints=limits)
    every = (dcopt.evaluate(model, [[store, online]]) for store in (9, 509) for online in (0, 1, *range(85, 105)))
    best = max((each for each in every if all(c.met for c in each.constraints.values())), key=lambda each: each.profit)
    assert best.levels[0, 1] > 85
    assert solved(route, model).levels == pytest.approx(best.levels)


def test_a_pack_that_does_not_fit_gets_a_warning():
    keys = {"price": 10, "cost": 6, "holding": 0.1, "unmet": "lost", "base_demand": dcopt.Normal(200, 20)}
    model = dcopt.build(discount=0.99, channels={"shop": keys | {"case_pack": 500, "capacity": 400}})
    plan = dcopt.solve(model)
    assert plan.orders.item() == 0
    assert "is 500, which does not fit its capacity of 400" in plan.warnings[0]
    assert dcopt.solve(replace(model, capacity=np.full((1, 1), 500))).warnings == ()


def test_packs_of_six_in_a_hundred_million():
    keys = {"price": 1e9, "cost": 6e8, "holding": 1e7, "unmet": "lost", "base_demand": dcopt.Normal(1e8, 1e7)}
    model = dcopt.build(discount=0.9, channels={"shop": keys})
    plan = dcopt.solve(model.with_values({"shop.case_pack": 6}))
    assert (plan.status, plan.levels.item() % 6) == ("optimal", 0)
    assert plan.levels == pytest.approx(dcopt.closed_form(model), rel=1e-6)
