"""What a plan says of itself is true: its status, its gap, and its warnings about scenarios."""

import math

import cvxpy as cp
import numpy as np
import pytest
from support import EVERY, MODELS, cash_flows, reference

import dcopt
from dcopt.model.problem import Problem
from dcopt.program.groups import groups_of
from dcopt.program.program import Program
from dcopt.solving.general import closer, refinement
from dcopt.solving.general.via_cvxpy import CvxpySession
from dcopt.solving.general.via_highs import HighsSession


def shop(stakes, **keys):
    items = {"item": [f"i{at}" for at in range(len(stakes))], "channel": ["s"] * len(stakes), "mean": stakes}
    channel = {"price": 10, "cost": 6, "holding": 1, "unmet": "lost", "base_demand": {"distribution": "gamma"}}
    return dcopt.build(discount=0.9, items=items | {"sd": np.divide(stakes, 3)}, channels={"s": channel | keys})


def test_groups_follow_the_rows_of_the_limits():
    model = shop([1, 2, 3, 4, 5]).with_constraints(
        one=dcopt.Budget(max=99, where={"item": ["i0", "i2"]}),
        risk=dcopt.CVaR(min=0, tail=0.5, where={"item": ["i2", "i4"]}),
        each=dcopt.FillRate(min=0.5),
    )
    assert groups_of(Problem.of(model, 4)).tolist() == [0, 1, 0, 2, 0]


@pytest.mark.parametrize("formulation", ["cuts", "scenarios"])
def test_pieces_of_an_integer_problem_keep_their_limits(formulation):
    model = shop(np.geomspace(3, 3e4, 12), case_pack=2).with_constraints(
        cash=dcopt.Budget(max=60, where={"item": ["i0", "i1"]}),
        risk=dcopt.CVaR(min=9000, tail=0.2, where={"item": "i10"}),
        fill=dcopt.FillRate(min=0.999, where={"item": "i5"}),
    )
    plan = dcopt.solve(model, samples=10, solver="highs", formulation=formulation)
    part = dcopt.cvxpy.formulate(model, samples=10)
    assert plan.status == "optimal"
    assert plan.levels[:2].sum() == 10
    whole = dcopt.refine(cp.Problem(cp.Maximize(part.profit), part.constraints), part)
    assert plan.objective == pytest.approx(whole.objective, rel=1e-6)


def test_an_item_that_could_not_be_settled_is_named(monkeypatch):
    model = shop([1e9, 0.1]).with_values({"items.i1.s.price": 11.3}).with_constraints(cash=dcopt.Budget(max=5e9))
    plan = dcopt.solve(model, solver="clarabel", formulation="scenarios", samples=50)
    exact = dcopt.solve(model, samples=50)
    assert (plan.status, plan.levels) == ("optimal", pytest.approx(exact.levels, rel=1e-5))
    monkeypatch.setattr(closer, "_MOST_WINDOWS", 0)
    plan = dcopt.solve(model, solver="clarabel")
    assert (plan.status, "not proved optimal" in plan.warnings[0]) == ("feasible", True)
    assert "item 'i1'" in plan.notes[-1]


@pytest.mark.parametrize(("share", "status"), [(1e-5, "feasible"), (math.inf, "feasible"), (0, "optimal")])
def test_the_status_follows_the_solvers_bound(share, status, monkeypatch):
    honest = CvxpySession.run

    def loose(session, seconds):
        honest(session, seconds)
        return refinement.Run(True, share * 9500 / session.money)

    monkeypatch.setattr(CvxpySession, "run", loose)
    plan = dcopt.solve(reference("budget").with_values({"store.case_pack": 5}), solver="highs")
    assert (plan.status, bool(plan.warnings)) == (status, status != "optimal")
    assert plan.gap == (None if math.isinf(share) else pytest.approx(share, abs=1e-6))


def test_an_integer_search_settles_for_less_once_it_is_slow(monkeypatch):
    honest, limits = CvxpySession.run, []

    def slow(session, seconds):
        honest(session, None)
        limits.append(seconds)
        return refinement.Run(False, 2e-5 * 9500 / session.money)

    monkeypatch.setattr(CvxpySession, "run", slow)
    plan = dcopt.solve(reference("budget").with_values({"store.case_pack": 5}), solver="highs")
    assert (plan.status, 2e-5 <= plan.gap <= 1e-4) == ("feasible", True)
    assert len(limits) == 1
    assert limits[0] < 10


def test_an_unbounded_integer_program_is_not_called_infeasible():
    program = Program(Problem(shop([5], case_pack=2)), profit_matters=False)
    with pytest.raises(dcopt.UnboundedError):
        HighsSession(program, {"level": np.ones(1)}, refinement.Effort()).run(None)


@pytest.mark.parametrize("route", EVERY)
def test_flat_profit_does_not_leave_a_level_at_the_working_ceiling(route):
    channel = {"price": 10, "cost": 6, "unmet": "lost", "base_demand": dcopt.Uniform(50, 150)}
    model = dcopt.build(discount=1, channels={"s": channel})
    assert dcopt.solve(model, **route).levels.item() == pytest.approx(150, abs=0.01)


def test_other_scenarios_than_the_models_get_a_warning():
    model = dcopt.load(MODELS / "budget.toml")
    plan = dcopt.solve(model, scenarios=dcopt.sample(model, 500) * 1.15)
    [warning] = plan.warnings
    assert all(words in warning for words in ("scenarios differ", "(+15.0%)", f"profit is {plan.objective:,.2f}"))


@pytest.mark.parametrize("n", [1, 5, 50, 1000])
def test_a_fair_sample_gets_no_such_warning(n):
    model = dcopt.load(MODELS / "catalogue.toml")
    for seed in range(5):
        assert "scenarios differ" not in str(dcopt.solve(model, samples=n, seed=seed, sampling="random").warnings)


def test_a_floor_that_holds_only_in_the_sample_gets_the_fresh_figure():
    model = dcopt.load(MODELS / "catalogue.toml").with_constraints(promise=None, r=dcopt.CVaR(min=11590, tail=0.05))
    plan = dcopt.solve(model, samples=200)
    [warning] = [each for each in plan.warnings if each.startswith("r holds on the scenarios")]
    true = np.sort(cash_flows(model, plan.levels, dcopt.sample(model, 40_000, seed=5)))[:2000].mean()
    assert float(warning.split()[7].replace(",", "")) == pytest.approx(true, rel=3e-3)
    assert true < 11_560
    easy = dcopt.solve(model.with_values({"r.min": 10_000}), samples=200)
    assert "holds on the scenarios" not in str(easy.warnings)


def test_an_impossible_order_is_blamed_on_the_backlog_that_stands_today():
    items = {"item": ["expected", "standing"], "on_hand": [0, -3]}
    keys = {"price": 10, "cost": 6, "unmet": "backorder", "lead_time": 1, "case_pack": 50, "capacity": 10}
    model = dcopt.build(discount=0.9, items=items, channels={"s": keys | {"base_demand": dcopt.Poisson(5)}})
    with pytest.raises(dcopt.InfeasibleError, match=r"item 'standing'.* is 50, so its capacity must be at least 42"):
        dcopt.solve(model)


def test_each_run_of_highs_gets_its_own_time():
    program = Program(Problem(shop([5, 7])))
    session = HighsSession(program, program.objective, refinement.Effort())
    session.run(10)
    spent = session.part.highs.getRunTime()
    assert spent > 0
    session.run(10)
    assert session.part.highs.getRunTime() >= spent  # its clock does go on
    assert session.part.highs.getOptionValue("time_limit")[1] == 10 + spent
