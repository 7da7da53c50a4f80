"""What a plan says of itself is true: its status, its gap, and its warnings about scenarios."""

import math

import cvxpy as cp
import numpy as np
import pytest
from support import EVERY, MODELS, cash_flows, reference

import dcopt
from dcopt.common.clock import Deadline
from dcopt.model.problem import Problem
from dcopt.plans.solution import Solution, Stop, status_of
from dcopt.program.program import Program
from dcopt.solving.direct import highs_optimum
from dcopt.solving.general import iterative_refinement
from dcopt.solving.general.session import Run
from dcopt.solving.general.via_cvxpy import CvxpySession


def shop(stakes, **keys):
    items = {"item": [f"i{at}" for at in range(len(stakes))], "channel": ["s"] * len(stakes), "mean": stakes}
    channel = {"price": 10, "cost": 6, "holding": 1, "unmet": "lost", "base_demand": {"distribution": "gamma"}}
    return dcopt.build(discount=0.9, items=items | {"sd": np.divide(stakes, 3)}, channels={"s": channel | keys})


@pytest.mark.parametrize(
    ("stop", "gap", "status"),
    [
        (Stop.CONVERGED, 1e-6, "optimal"),
        (Stop.CONVERGED, 2e-6, "feasible"),
        (Stop.CONVERGED, math.inf, "feasible"),
        (Stop.CONVERGED, math.nan, "feasible"),
        (Stop.GAVE_UP, 0, "feasible"),
        (Stop.TIME_LIMIT, 0, "time_limit"),
    ],
)
def test_optimal_needs_both_convergence_and_a_bound(stop, gap, status):
    assert status_of(Solution(np.zeros((1, 1)), gap, stop, aim=1e-6), gap) == status


@pytest.mark.parametrize("formulation", ["cuts", "scenarios"])
def test_small_items_of_an_integer_problem_keep_their_limits(formulation):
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
    monkeypatch.setattr(iterative_refinement, "_MOST_STEPS", 0)
    plan = dcopt.solve(model, solver="clarabel")
    assert (plan.status, "not proved optimal" in plan.warnings[0]) == ("feasible", True)
    assert "item 'i1'" in plan.notes[-1]


@pytest.mark.parametrize(("share", "status"), [(1e-5, "feasible"), (math.inf, "feasible"), (0, "optimal")])
def test_the_status_follows_the_solvers_bound(share, status, monkeypatch):
    honest = CvxpySession.run

    def loose(session):
        honest(session)
        return Run(Stop.CONVERGED, share * 9500 / session.money)

    monkeypatch.setattr(CvxpySession, "run", loose)
    plan = dcopt.solve(reference("budget").with_values({"store.case_pack": 5}), solver="highs")
    assert (plan.status, bool(plan.warnings)) == (status, status != "optimal")
    assert plan.gap == (None if math.isinf(share) else pytest.approx(share, abs=1e-6))


@pytest.mark.parametrize("backend", ["cvxpy", "pyomo"])
def test_a_search_that_runs_out_of_nodes_gives_its_plan_and_its_true_gap(backend, monkeypatch):
    model = shop(np.linspace(20, 90, 25), case_pack=7).with_values({"items.i3.s.cost": 5.13, "items.i7.s.cost": 6.71})
    model = model.with_constraints(cash=dcopt.Budget(max=6000), room=dcopt.Linear(max=1003))
    monkeypatch.setattr("dcopt.solving.general.session.most_nodes", lambda _: 1)
    plan, best = dcopt.solve(model, solver="highs", backend=backend), dcopt.solve(model)
    assert (plan.status, best.status) == ("feasible", "optimal")
    assert best.profit <= plan.profit * (1 + plan.gap) < 1.02 * best.profit


def test_an_unbounded_integer_program_is_not_called_infeasible():
    program = Program(Problem(shop([5], case_pack=2)))
    with pytest.raises(dcopt.UnboundedError):
        highs_optimum(program, {"level": np.ones(1)}, Deadline())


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
