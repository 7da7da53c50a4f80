"""What runs, what is refused, and how failure is explained."""

import importlib.util
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from support import EVERY, MODELS, reference

import dcopt
from dcopt.common.clock import Deadline
from dcopt.model.problem import Problem
from dcopt.solving import diagnosis
from dcopt.solving.diagnosis import diagnose
from dcopt.solving.native import solver as native

PROMISE = dcopt.ServiceLevel(min=0.95, where={"channel": "online"})


@pytest.mark.parametrize(
    ("name", "ran", "note"),
    [
        ("paper", ("closed-form", None, None), ""),
        ("three_channels", ("closed-form", None, None), ""),
        ("tight_capacity", ("exact", None, "native"), "a capacity binds"),
        ("ratio_above_one", ("exact", None, "native"), "a critical ratio leaves (0, 1)"),
        ("overstocked_store", ("exact", None, "native"), "stock on hand"),
        ("budget", ("exact", None, "native"), "cash (max 15,000)"),
        ("fill_rate", ("exact", None, "native"), "fill (min"),
    ],
)
def test_auto_says_what_ran_and_why(name, ran, note):
    plan = dcopt.solve(reference(name))
    assert (plan.method, plan.backend, plan.solver) == ran
    assert note in " ".join(plan.notes)
    assert bool(note) == bool(plan.notes)


def test_the_closed_form_declines_rather_than_clips():
    with pytest.raises(dcopt.NotApplicableError, match=r"channel 'store' would get 592\.55, past its limit of 450"):
        dcopt.solve(reference("tight_capacity"), method="closed-form")
    with pytest.raises(dcopt.NotApplicableError, match="singular"):
        dcopt.closed_form(dcopt.paper_model(a1=0.5, b1=0.5, a2=0.5, b2=0.5))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "sa"}, "Did you mean 'saa'"),
        ({"method": "exact", "samples": 10}, "uses no samples"),
        ({"method": "closed-form", "solver": "highs"}, "runs no solver"),
        ({"solver": "higs"}, "Did you mean 'highs'"),
        ({"solver": "clarabel", "backend": "pyomo"}, "through cvxpy only"),
        ({"solver": "native", "formulation": "scenarios"}, "native cannot take"),
        ({"samples": 0}, "whole number"),
        ({"samples": 10**10}, "method 'exact', which needs none"),
        ({"samples": 2 * 10**6, "formulation": "scenarios"}, "Leave formulation at 'cuts'"),
        ({"samples": 5, "scenarios": np.ones((1, 2, 5))}, "both given"),
        ({"scenarios": np.ones((2, 5))}, r"shaped \(items, channels, n\)"),
        ({"scenarios": np.full((1, 2, 5), np.nan)}, "not a finite number"),
        ({"seed": -1}, "seed"),
        ({"time_limit": 0}, "above 0"),
        ({"constraints": [PROMISE]}, "with_constraints"),
        ({"confidence": 0.95}, "method 'saa'"),
        ({"grid": 65}, "horizon"),
        ({"horizon": 3, "solver": "highs"}, "cannot take a solver"),
    ],
)
def test_options_that_make_no_sense_are_refused(options, message):
    with pytest.raises(dcopt.InputError, match=message):
        dcopt.solve(dcopt.paper_model(), **options)


@pytest.mark.parametrize(("solver", "package"), [("ecos", "ecos"), ("ipopt", "casadi")])
def test_a_missing_solver_gives_its_install_command(solver, package, monkeypatch):
    find = importlib.util.find_spec
    monkeypatch.setattr(importlib.util, "find_spec", lambda name, *rest: None if name == package else find(name, *rest))
    monkeypatch.setenv("PATH", "")
    with pytest.raises(dcopt.SolverError, match=f"pip install {package}"):
        dcopt.solve(dcopt.paper_model(), solver=solver)
    assert f"pip install {package}" in dcopt.compare(dcopt.paper_model(), samples=10).skipped[solver]


@pytest.mark.parametrize(("solver", "backend"), [("scipy", "cvxpy"), ("appsi_highs", "pyomo")])
def test_other_solvers_pass_through(solver, backend):
    plan = dcopt.solve(reference("budget"), solver=solver)
    assert (plan.solver, plan.backend) == (solver, backend)
    assert plan.profit == pytest.approx(9516.6666, rel=1e-6)


def test_a_wrong_answer_from_a_solver_is_never_returned(monkeypatch):
    honest = native.solve_native

    def generous(*given):
        solution = honest(*given)
        return replace(solution, levels=solution.levels + 1)

    monkeypatch.setattr(native, "solve_native", generous)
    with pytest.raises(dcopt.SolverError, match=r"cash \(max 15,000\) is broken"):
        dcopt.solve(reference("budget"), solver="native")
    plan = dcopt.solve(reference("budget"))
    assert (plan.solver, plan.constraints["cash"].met) == ("clarabel", True)
    assert "native returned levels that do not pass the check" in plan.notes[-1]


@pytest.mark.parametrize("route", EVERY)
def test_infeasibility_names_the_conflict_and_the_way_out(route):
    model = dcopt.paper_model().with_constraints(
        space=dcopt.Linear(max=900), cash=dcopt.Budget(max=6000), promise=PROMISE
    )
    with pytest.raises(dcopt.InfeasibleError) as caught:
        dcopt.solve(model, **route)
    assert str(caught.value).startswith(
        "cash (max 6,000) conflicts with promise (min 0.95); cash must be at least 6,889"
    )
    assert caught.value.conflict == ("cash", "promise")
    assert caught.value.limits == pytest.approx({"cash": 6889, "promise": 0.75}, abs=1e-4)


@pytest.mark.parametrize(
    ("constraints", "conflict"),
    [
        ({"many": dcopt.Linear(min=2500)}, ("many",)),
        ({"cash": dcopt.Budget(max=9000), "fill": dcopt.FillRate(min=0.99)}, ("cash", "fill")),
        ({"risk": dcopt.CVaR(min=9000, tail=0.1), "cash": dcopt.Budget(max=1e5)}, ("risk",)),
        (
            {
                "a": dcopt.Linear(min=500, where={"channel": "store"}),
                "b": PROMISE,
                "c": dcopt.Linear(max=850),
                "d": dcopt.Budget(max=1e5),
            },
            ("a", "b", "c"),
        ),
    ],
)
def test_each_suggested_limit_is_enough_and_little_more(constraints, conflict):
    model = dcopt.paper_model().with_constraints(**constraints)
    options = {"samples": 100} if "risk" in constraints else {}
    with pytest.raises(dcopt.InfeasibleError) as caught:
        dcopt.solve(model, **options)
    assert caught.value.conflict == conflict
    assert set(caught.value.limits) == set(conflict)
    for name, limit in caught.value.limits.items():
        side, sign = ("min", 1) if constraints[name].max is None else ("max", -1)
        assert dcopt.solve(model.with_values({f"{name}.{side}": limit}), **options).status == "optimal"
        with pytest.raises(dcopt.InfeasibleError):
            dcopt.solve(model.with_values({f"{name}.{side}": limit * (1 + sign * 0.002)}), **options)


def test_the_smallest_of_several_conflicts_is_named():
    limits = {"cash": dcopt.Budget(max=6000), "promise": PROMISE, "many": dcopt.Linear(min=2500, weights=1)}
    with pytest.raises(dcopt.InfeasibleError, match="Another conflict remains") as caught:
        dcopt.solve(dcopt.paper_model().with_constraints(**limits))
    assert caught.value.conflict == ("many",)


def test_a_conflict_is_named_though_the_solver_fails_to_narrow_it(monkeypatch):
    def feasible(problem, deadline, check=diagnosis.feasible):
        if len(problem.model.constraints) < 2:
            raise dcopt.SolverError("highs failed")
        return check(problem, deadline)

    monkeypatch.setattr(diagnosis, "feasible", feasible)
    with pytest.raises(dcopt.InfeasibleError) as caught:
        dcopt.solve(dcopt.paper_model().with_constraints(cash=dcopt.Budget(max=6000), promise=PROMISE))
    assert caught.value.conflict == ("cash", "promise")


def test_other_impossibilities_are_explained():
    with pytest.raises(dcopt.InfeasibleError, match="has no bound"):
        dcopt.solve(reference("normal_and_gamma").with_constraints(always=dcopt.ServiceLevel(min=1)))
    with pytest.raises(dcopt.InfeasibleError, match="capacity must be at least 1,160"):
        dcopt.solve(dcopt.paper_model(x2=-40).with_values({"online.case_pack": 1200}))


@pytest.mark.parametrize("route", EVERY)
def test_an_unbounded_model_names_the_channel(route):
    with pytest.raises(dcopt.UnboundedError, match=r"channel 'store'.*capacity"):
        dcopt.solve(dcopt.paper_model(a1=0.35, M1=None), **route)
    free = {"price": 1, "cost": 0, "unmet": "lost", "base_demand": dcopt.Normal(50, 5)}
    with pytest.raises(dcopt.UnboundedError, match="channel 'shop'"):
        dcopt.solve(dcopt.build(discount=0.9, channels={"shop": free}), **route)
    bounded = dcopt.paper_model(a1=0.35, M1=None).with_constraints(cash=dcopt.Budget(max=1e6))
    assert dcopt.solve(bounded, **route).constraints["cash"].binding


@pytest.mark.parametrize(
    ("symbols", "warning"),
    [
        ({}, None),
        ({"M1": 450}, None),
        ({"a1": 0.3}, "stock effect outweighs"),
        ({"v2": 0, "b2": 0}, "can go negative"),
        ({"x1": 1200}, "above capacity"),
    ],
)
def test_leaving_the_papers_assumptions_is_a_warning(symbols, warning):
    plan = dcopt.solve(dcopt.paper_model(**symbols))
    assert [warning in each for each in plan.warnings] == ([True] if warning else [])
    assert "x1" not in symbols or (plan.levels[0, 0], plan.orders[0, 0]) == (1200, 0)


def test_the_default_route_imports_nothing_heavy():
    heavy = "{'cvxpy', 'pyomo', 'pandas', 'matplotlib', 'scipy.stats', 'openpyxl'}"
    script = f"import sys, dcopt.cli; dcopt.cli.main(['solve', sys.argv[1]]); print(sorted({heavy} & set(sys.modules)))"
    done = subprocess.run(
        [sys.executable, "-c", script, MODELS / "budget.toml"], capture_output=True, text=True, check=True
    )
    assert done.stdout.endswith("\n[]\n")


def greedy_shop(**keys):
    """Each unit on show sells half a unit more, so more stock always pays."""
    shop = {"price": 10, "cost": 6, "holding": 1, "unmet": "lost", "base_demand": dcopt.Uniform(50, 150)}
    return dcopt.build(discount=0.9, channels={"shop": shop | {"stock_effect": {"shop": 0.5}} | keys})


def test_case_packs_do_not_hide_that_a_level_wants_to_rise():
    assert dcopt.solve(greedy_shop(case_pack=7, capacity=10_000)).levels.item() == 9996
    with pytest.raises(dcopt.UnboundedError):
        dcopt.solve(greedy_shop(case_pack=7))


@pytest.mark.parametrize("route", EVERY)
def test_a_small_unbounded_item_is_seen_beside_a_large_one(route):
    items = {
        "item": ["big", "small"],
        "channel": ["s", "s"],
        "low": [5e5, 0.5],
        "high": [15e5, 1.5],
        "effect_s": [0, 0.3],
    }
    shop = {"price": 10, "cost": 6, "holding": 1, "unmet": "lost", "base_demand": {"distribution": "uniform"}}
    with pytest.raises(dcopt.UnboundedError, match="item 'small'"):
        dcopt.solve(dcopt.build(discount=0.9, items=items, channels={"s": shop}), **route)


def test_a_figure_that_takes_too_long_is_left_out():
    model = dcopt.paper_model().with_constraints(cash=dcopt.Budget(max=6000), promise=PROMISE)
    assert str(diagnose(Problem(model), Deadline.after(1e-9))) == "cash (max 6,000) conflicts with promise (min 0.95)."


@pytest.mark.parametrize("solver", ["native", "highs", "clarabel"])  # ECOS reports numerical trouble at this range
def test_a_very_distant_limit_is_not_taken_for_none(solver):
    plan = dcopt.solve(greedy_shop().with_constraints(room=dcopt.Linear(max=3e8)), solver=solver)
    assert plan.levels.item() == pytest.approx(3e8)
