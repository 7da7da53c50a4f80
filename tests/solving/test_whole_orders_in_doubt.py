"""Whole orders when a solver's proof is false, or its time runs out."""

import itertools
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import shop
from differential.trial import regression, solved
from scipy import sparse

import dcopt
from dcopt.model.problem import Problem
from dcopt.program.steps import paying_steps
from dcopt.solving.general.refinement import Effort, OutOfTime, Run, Session
from dcopt.solving.native import solver as native
from dcopt.solving.native.market import Market
from dcopt.solving.native.whole import search
from dcopt.solving.native.whole.integers import Found, IntegerProgram
from dcopt.solving.native.whole.patience import Patience


def neighbours(model, levels, at):
    """The possible levels next to this one, from a list of them all."""
    orders = model.case_pack[at] * np.arange(500)
    possible = model.on_hand[at] + orders[(orders == 0) | (orders >= model.min_order[at])]
    here = np.searchsorted(possible, levels[at])
    return [possible[each] for each in (here - 1, here + 1) if each >= 0]


@pytest.mark.parametrize("seed", range(4))
def test_paying_steps_are_those_that_brute_force_finds(seed):
    rng, rows = np.random.default_rng(seed), shop.table(5, 2, seed, packs=True)
    rows["min_order"] = rng.choice([0, 0, 10], len(rows))
    model = shop.model(rows).with_constraints(cash=None)
    levels = model.on_hand + model.case_pack * rng.choice([0, 10, 11], model.shape)
    model = model.with_constraints(cash=dcopt.Budget(max=np.sum(model.cost * levels) + 60))
    expected, profit = np.zeros(model.shape), dcopt.evaluate(model, levels).profit
    for at in itertools.product(*map(range, model.shape)):
        for level in neighbours(model, levels, at):
            moved = levels.copy()
            moved[at] = level
            found = dcopt.evaluate(model, moved)
            if found.constraints["cash"].met and found.profit > profit + 0.5:
                expected[at] = max(expected[at], abs(level - levels[at]))
    assert 0 < np.count_nonzero(expected) < expected.size
    assert paying_steps(Problem(model), levels, np.full(model.shape, 0.5)) == pytest.approx(expected)


def test_a_bound_that_one_more_pack_beats_is_not_believed():
    """HiGHS 1.16 proves 10,000 packs optimal here, with presolve and without."""
    plan = solved("refine-pyomo", dcopt.build(**regression("one-more-pack").keys))
    assert plan.levels.tolist() == [[541_392, 240_024, 908_560]]
    assert plan.status == "optimal" or "beat the bound" in plan.notes[-1]


@pytest.mark.parametrize("route", ["refine-cvxpy", "refine-pyomo"])
def test_a_round_that_time_cuts_short_does_not_replace_a_better_one(route, monkeypatch):
    model, rounds, persist = shop.model(shop.table(3, packs=True, family="gamma")), [], Session.persist
    best = dcopt.solve(model).profit

    def spoiled(session, seconds):
        """After the first round, the solver stops early, with nothing ordered."""
        run, [part] = persist(session, seconds), session.parts
        if not rounds:
            rounds.append(part.levels())
            monkeypatch.setattr(part, "tighten", lambda: True)
            return run
        if part.program.window is not None:
            raise OutOfTime("highs")
        if part.backend == "cvxpy":
            part.level.save_value(model.on_hand)
        else:
            for level, value in zip(part.vectors["level"], model.on_hand.flat, strict=True):
                level.set_value(value, skip_validation=True)
        return Run(finished=False, shortfall=best)

    monkeypatch.setattr(Session, "persist", spoiled)
    plan = solved(route, model)
    assert plan.levels == pytest.approx(rounds[0])
    assert plan.profit == pytest.approx(best, rel=1e-4)


def test_small_items_whose_window_runs_out_of_time_are_not_called_optimal(monkeypatch):
    model, persist = (
        dcopt.load(Path(__file__).parents[1] / "differential/cases/laptop-and-screw/model.toml"),
        Session.persist,
    )

    def late(session, seconds):
        if session.parts[0].program.window is not None:
            raise OutOfTime("highs")
        return replace(persist(session, seconds), shortfall=0.5 * session.aim / session.money)

    monkeypatch.setattr(Session, "persist", late)
    plan = dcopt.solve(model.with_constraints(cash=dcopt.Budget(max=1e12)), solver="highs")
    assert plan.status == "feasible"
    assert "could not settle the level of item 'screw" in plan.notes[0]


def test_higher_ceilings_get_only_the_time_that_is_left(monkeypatch):
    model, spent, search = shop.model(shop.table(2, packs=True)).with_constraints(cash=None), [], native.solve_native
    monkeypatch.setattr(native, "solve_native", lambda *given: spent.append(given[3]) or search(*given))
    dcopt.solve(model.with_constraints(floor=dcopt.Linear(min=1e6)), time_limit=50)
    assert len(spent) > 1
    assert np.all(np.diff(spent) > 0)
    assert Patience(Effort(50), abs, spent=50).seconds() <= 0


@pytest.mark.parametrize("route", ["refine-cvxpy", "refine-pyomo"])
def test_no_gap_is_stated_where_a_fill_rate_could_draw_a_minimum_order_out_of_reach(route):
    table = {"item": ["paper", "stamp"], "mean": [50_000, 2], "effect_store": [0, 0.01], "min_order": [0, 5]}
    keys = {"price": 2, "cost": 1, "holding": 0.1, "unmet": "lost", "base_demand": {"distribution": "poisson"}}
    model = dcopt.build(discount=0.9, items=table, channels={"store": keys})
    model = model.with_constraints(fill=dcopt.FillRate(min=0.9, aggregate=True))
    plan = solved(route, model)
    assert (plan.status, plan.gap) == ("feasible", None)
    assert "may draw item 'stamp'" in plan.notes[-1]
    assert solved(route, model.with_values({"store.capacity": 60_000})).status == "optimal"


def test_native_finds_the_plan_that_too_fine_an_epsilon_hides_from_highs():
    """The oracle's own search finds this profit too."""
    plan = dcopt.solve(dcopt.build(**regression("fine-epsilon").keys))
    assert (plan.status, plan.profit) == ("optimal", pytest.approx(470_223.734, rel=1e-6))


def one_row(cost, most, row, least):
    """Whole amounts from 0 to `most`, whose sum under the weights of `row` reaches `least`."""
    columns, rows = np.array([np.zeros(len(cost)), most]), np.array([[least], [np.inf]])
    return IntegerProgram(np.array(cost), columns, np.ones(len(cost)), sparse.csr_array([row]), rows)


def test_screws_count_in_a_row_with_laptops():
    found = one_row([1, 1e-6], [5, 300_000], [1, 1e-10], 2 + 1e-5).minimum(10)
    assert found.values == pytest.approx([2, 100_000], rel=1e-4)
    assert found.bound == pytest.approx(2.1, rel=1e-5)


@pytest.mark.parametrize("claimed", [4.0, np.inf])
def test_a_second_search_overturns_a_false_bound(claimed, monkeypatch):
    program, search = one_row([2.0, 3.0], [5, 5], [0.5, 1], 1), IntegerProgram.minimum

    def misled(self, seconds, **options):
        return search(self, seconds, **options) if "presolve" in options else Found(None, claimed, True)

    monkeypatch.setattr(IntegerProgram, "minimum", misled)
    found = program.checked_minimum(10, mip_abs_gap=1e-6)
    assert (found.values.tolist(), found.bound) == ([0, 1], pytest.approx(3))


def an_hour_passes_in(monkeypatch, owner, name, call):
    """The clock jumps as that call begins. Gives a list of the responses to prices that are worked out afterwards."""
    calls, late, clock, function, respond = [], [], time.monotonic, getattr(owner, name), Market.respond

    def responding(*given):
        outcome = respond(*given)
        late.extend([outcome] * (len(calls) >= call))
        return outcome

    monkeypatch.setattr(owner, name, lambda *given: calls.append(name) or function(*given))
    monkeypatch.setattr(time, "monotonic", lambda: clock() + 3600 * (len(calls) >= call))
    monkeypatch.setattr(Market, "respond", responding)
    return late


def test_small_items_stop_at_the_time_limit_and_the_status_says_so(monkeypatch):
    model = dcopt.load(Path(__file__).parents[1] / "differential/cases/laptop-and-screw/model.toml")
    model = model.with_constraints(cash=dcopt.Budget(max=600 * 1000 + 20))
    assert dcopt.solve(model, mip_gap=1e-3).status == "optimal"
    late = an_hour_passes_in(monkeypatch, search._Search, "_again", 1)
    plan = dcopt.solve(model, mip_gap=1e-3)
    assert (plan.status, plan.constraints["cash"].met, late) == ("time_limit", True, [])


@pytest.mark.parametrize("name", ["far-levels-in-packs-a", "far-levels-in-packs-b"])
def test_pricing_under_higher_ceilings_stops_at_the_time_limit(name, monkeypatch):
    model = dcopt.build(**regression(name).keys)
    late = an_hour_passes_in(monkeypatch, search, "whole_plan", 2)
    plan = dcopt.solve(model)
    assert (plan.status, plan.gap, plan.solver, late) == ("time_limit", None, "native", [])
    assert all(each.met for each in plan.constraints.values())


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


def in_millions(**constraints):
    keys = {"price": 2, "cost": 1, "unmet": "lost", "case_pack": 1}
    keys["base_demand"] = {"distribution": "constant", "value": 2e6}
    return dcopt.build(discount=0, channels={"store": keys}, constraints=constraints)


@pytest.mark.parametrize("route", ["highs", "refine-cvxpy"])
def test_the_bound_beside_a_rejected_solution_is_not_believed(route, monkeypatch):
    persist = Session.persist
    monkeypatch.setattr(Session, "persist", lambda *given: replace(persist(*given), finished=False, rejected=True))
    plan = solved(route, in_millions(cash=dcopt.Budget(max=1e6)))
    assert (plan.levels.item(), plan.status, plan.gap) == (1e6, "time_limit", None)


@pytest.mark.parametrize("flaw", ["rejected", "past a limit", None])
def test_only_a_search_with_no_sound_plan_goes_on_without_presolve(flaw, monkeypatch):
    persist, presolved = Session.persist, []

    def cut_short(session, seconds):
        run, [part] = persist(session, seconds), session.parts
        presolved.append(session.presolve)
        if len(presolved) > 1:
            return run
        if flaw == "past a limit":
            part.level.save_value(np.array([[3e6]]))
        return Run(finished=False, shortfall=1e6, rejected=flaw == "rejected")

    monkeypatch.setattr(Session, "persist", cut_short)
    plan = solved("refine-cvxpy", in_millions(cash=dcopt.Budget(max=1e6)))
    assert (plan.levels.item(), presolved[:2]) == (1e6, [True, flaw is None])
