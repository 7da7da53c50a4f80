"""Options, limits, gaps and statuses, in each solver that is installed."""

import inspect
import json
import logging
import subprocess
import sys
import typing
from functools import cache
from importlib.metadata import version

import cvxpy as cp
import highspy
import numpy as np
import pyomo.environ as pyo
import pytest
from support import MODELS, ROOT, needs, reference

import dcopt
from dcopt.model.problem import Problem
from dcopt.model.profit import profits
from dcopt.solving.general.solvers import find

LIMITED = reference("space_and_promise")
WHOLE = reference("budget").with_values({"store.case_pack": 24, "online.min_order": 350})
INTEGER = [
    *((name, "cvxpy") for name in ("highs", "scipy", "scip", "gurobi", "cplex")),
    *((name, "pyomo") for name in ("highs", "appsi_highs", "GLPK", "cbc", "scip_direct", "gurobi_persistent")),
]
ALL = [*INTEGER, *((name, "cvxpy") for name in ("clarabel", "ecos", "scs", "osqp", "glop")), ("ipopt", "pyomo")]


@cache
def installed(solver, backend):
    try:
        return bool(find(solver, backend))
    except dcopt.DcoptError:
        return False


@pytest.fixture
def route(request):
    if not installed(*request.param):
        pytest.skip(f"{request.param[0]} is not installed")
    return dict(zip(("solver", "backend"), request.param, strict=True))


def through(routes):
    return pytest.mark.parametrize("route", routes, indirect=True, ids="-".join)


def with_binaries(backend, weights, targets):
    """Profit less the distance of some sums of binaries from their targets. With no binaries, plus a free integer."""
    if backend == "cvxpy":
        part = dcopt.cvxpy.formulate(LIMITED, samples=10, cuts=16)
        mine = cp.Variable(integer=True)
        if weights.size:
            mine = -cp.norm1(weights @ cp.Variable(weights.shape[1], boolean=True) - targets)
        return cp.Problem(cp.Maximize(part.profit + mine), part.constraints), part
    m = pyo.ConcreteModel()
    m.s = dcopt.pyomo.formulate(LIMITED, samples=10, cuts=16)
    m.x, m.free = pyo.Var(range(weights.shape[1]), domain=pyo.Binary), pyo.Var(domain=pyo.Integers)
    m.miss, m.c = pyo.Var(range(len(targets))), pyo.ConstraintList()
    for miss, row, target in zip(m.miss.values(), weights.tolist(), targets.tolist(), strict=True):
        for sign in (1, -1):
            m.c.add(miss >= sign * (sum(w * x for w, x in zip(row, m.x.values(), strict=True)) - target))
    m.goal = pyo.Objective(expr=m.s.profit + (-sum(m.miss.values()) if weights.size else m.free), sense=pyo.maximize)
    return m, m.s


@through(ALL)
def test_a_price_is_right_or_absent_under_any_time_limit(route):
    plan, expected = dcopt.solve(LIMITED, samples=20, time_limit=30.5, **route), dcopt.solve(LIMITED, samples=20)
    assert plan.objective == pytest.approx(expected.objective, rel=1e-5)
    prices, notes = [each.shadow_price for each in plan.constraints.values()], " ".join(plan.notes)
    if route["solver"] in ("scip", "scip_direct"):
        assert prices == [None, None]
        assert "no prices" in notes
    else:
        assert prices == pytest.approx([each.shadow_price for each in expected.constraints.values()], rel=0.01)
    assert ("cannot pass a time limit" in notes) == (route["solver"] == "ecos")


@through(ALL)
def test_an_unknown_option_is_an_error(route):
    with pytest.raises(dcopt.InputError, match="no_such_thing"):
        dcopt.solve(LIMITED, samples=5, solver_options={"no_such_thing": 1}, **route)


@through(INTEGER)
@pytest.mark.parametrize("mip_gap", [1e-6, 0.2])
def test_the_stated_gap_of_an_integer_plan_covers_the_optimum(route, mip_gap):
    levels = [[24 * packs, online] for packs in range(32) for online in [0, *np.arange(350, 420, 0.5)]]
    demand = Problem.of(WHOLE, 30).demand
    allowed = np.array([each for each in levels if each[0] * 20 + each[1] * 16 <= 15000])[:, None]
    searched = profits(WHOLE, allowed, demand).sum(axis=(1, 2)).max()
    plan = dcopt.solve(WHOLE, samples=30, mip_gap=mip_gap, **route)
    assert plan.status == "optimal"
    assert plan.gap <= mip_gap
    assert plan.objective * (1 + plan.gap + 1e-8) >= searched


@through([("ecos_bb", "cvxpy")])
def test_a_solver_with_no_bound_proves_nothing(route):
    plan = dcopt.solve(WHOLE, samples=10, **route)
    assert (plan.status, plan.gap) == ("feasible", None)


@through(INTEGER)
def test_a_time_limit_ends_a_search_that_would_take_hours(route):
    weights = np.random.default_rng(0).integers(0, 100, (6, 50))  # the market split of Cornuéjols and Dawande
    problem, part = with_binaries(route["backend"], weights, weights.sum(axis=1) // 2)
    try:
        plan = dcopt.refine(problem, part, solver=route["solver"], time_limit=0.3)
    except dcopt.SolverError as error:  # on a busy machine
        assert "reached the time limit" in str(error)  # noqa: PT017
    else:
        assert plan.status == "time_limit"
        assert plan.gap is None if route["solver"] == "GLPK" else plan.gap is None or 0 < plan.gap < 1


@through(INTEGER)
def test_an_unbounded_integer_program_is_not_called_infeasible(route):
    with pytest.raises(dcopt.UnboundedError):
        dcopt.refine(*with_binaries(route["backend"], np.empty((0, 0)), np.empty(0)), solver=route["solver"])


@through(INTEGER)
@pytest.mark.parametrize("model", [LIMITED, WHOLE])
def test_an_infeasible_program_is_called_so(route, model):
    def too_much(part):
        return part.at("item", "store").level >= 2000

    with pytest.raises(dcopt.InfeasibleError, match="too_much"):
        dcopt.solve(model, samples=5, constraints=too_much, **route)


@pytest.mark.parametrize("options", [{"samples": 20}, {"cuts": 8}])
def test_highs_solves_a_quadratic_objective_or_blames_it(options):
    m, part = pyo.ConcreteModel(), dcopt.cvxpy.formulate(dcopt.paper_model(), **options)
    m.s = dcopt.pyomo.formulate(dcopt.paper_model(), **options)
    m.goal = pyo.Objective(expr=m.s.profit - 1e-3 * sum(y**2 for y in m.s.level.values()), sense=pyo.maximize)
    twin = dcopt.refine(
        cp.Problem(cp.Maximize(part.profit - 1e-3 * cp.sum_squares(part.level)), part.constraints), part
    )
    try:
        assert dcopt.refine(m, m.s, solver="highs").levels == pytest.approx(twin.levels, abs=0.05)
    except dcopt.SolverError as error:
        assert "cuts" in options  # among many close tangents, its active set may be lost
        # Pyomo 6.9 trips over that failure before dcopt can name it.
        blamed = "highs failed" if version("pyomo").startswith("6.9.") else "quadratic objective failed"
        assert blamed in str(error)  # noqa: PT017


@through([("osqp", "cvxpy"), ("clarabel", "cvxpy")])
def test_an_iteration_limit_reaches_the_solver_and_is_no_time_limit(route):
    if route["solver"] == "osqp" and cp.__version__.startswith("1.7."):
        pytest.skip("this cvxpy does not tell why OSQP stopped")
    with pytest.raises(dcopt.SolverError, match="ran out of iterations"):
        dcopt.solve(LIMITED, time_limit=100, solver_options={"max_iter": 2}, **route)


@through([("scip", "cvxpy")])
def test_an_interrupt_that_a_solver_catches_is_passed_on(route, monkeypatch):
    chain = cp.reductions.solvers.solving_chain.SolvingChain
    monkeypatch.setattr(chain, "solve_via_data", lambda *_, **__: {"scip_status": "userinterrupt"})
    with pytest.raises(KeyboardInterrupt):
        dcopt.solve(LIMITED, **route)


def test_options_are_never_dropped_for_a_faster_route():
    model, options = dcopt.paper_model(), {"solver_options": {"max_iter": 300}}
    assert dcopt.solve(model, **options).solver == "clarabel"
    for route in ({"solver": "native"}, {"method": "closed-form"}, {"horizon": 2}):
        with pytest.raises(dcopt.InputError, match="cannot take solver_options"):
            dcopt.solve(model, **options, **route)
    for wrong, message in (("max_iter=3", "must map names"), ({"presolve": "maybe"}, "cannot be 'maybe'")):
        with pytest.raises(dcopt.InputError, match=message):
            dcopt.solve(model, solver="highs", solver_options=wrong)


@pytest.mark.parametrize(
    ("route", "words"),
    [
        ({}, "method closed-form"),
        ({"solver": "native"}, "solver native"),
        ({"solver": "clarabel"}, "Clarabel.rs"),
        ({"solver": "highs", "backend": "pyomo"}, "HiGHS run time"),
        pytest.param({"solver": "ipopt"}, "Number of Iterations", marks=needs("ipopt")),
    ],
)
def test_verbose_shows_what_runs_and_only_when_asked(route, words, capfd):
    dcopt.solve(dcopt.paper_model(), verbose=True, **route)
    assert words in capfd.readouterr().out
    dcopt.solve(dcopt.paper_model(), **route)
    assert capfd.readouterr() == ("", "")


def test_a_solvers_log_stays_out_of_the_json():
    flags = ["--solver", "highs", "--verbose", "--format", "json", "--solver-options", "random_seed=3,presolve=off"]
    command = [sys.executable, "-m", "dcopt", "solve", MODELS / "paper.toml", *flags]
    done = subprocess.run(command, capture_output=True, text=True, check=True, cwd=ROOT)
    assert json.loads(done.stdout)["solver"] == "highs"
    assert "Running HiGHS" in done.stderr


def test_an_unknown_option_on_the_command_line_is_bad_input(run):
    done = run("sweep", MODELS / "paper.toml", "--vary", "r1=30:40:2", "--solver-options", "max_itr=5")
    assert done.code == 2
    assert "max_itr" in done.err


@through([each for each in INTEGER if each[1] == "pyomo"])
def test_refine_takes_a_solver_object_and_leaves_it_as_it_was(route):
    m, block = with_binaries("pyomo", np.array([[3, 5]]), np.array([4]))
    engine = pyo.SolverFactory(route["solver"].lower())
    plan = dcopt.refine(m, block, solver=engine, time_limit=20)
    assert (plan.solver, dict(engine.options.items())) == (route["solver"].lower(), {})
    assert m.goal() == pytest.approx(dcopt.solve(LIMITED, samples=10).objective - 1, rel=1e-6)


def test_highs_in_pyomo_gets_the_time_that_is_left_and_does_not_keep_it(monkeypatch):
    m = pyo.ConcreteModel()
    m.s = dcopt.pyomo.formulate(LIMITED, cuts=4)
    m.goal = pyo.Objective(expr=m.s.profit, sense=pyo.maximize)
    runs, run, engine = [], highspy.Highs.run, pyo.SolverFactory("highs")
    monkeypatch.setattr(highspy.Highs, "getRunTime", lambda _: 1000.0 * len(runs))
    monkeypatch.setattr(highspy.Highs, "run", lambda it: runs.append(it.getOptionValue("time_limit")[1]) or run(it))
    dcopt.refine(m, m.s, solver=engine, time_limit=100)
    assert runs[:2] == pytest.approx([100, 1100], abs=50)
    engine.solve(m)
    assert runs[-1] == np.inf


@needs("ipopt")
def test_a_solver_objects_own_options_hold():
    m = pyo.ConcreteModel()
    m.s = dcopt.pyomo.formulate(LIMITED, cuts=4)
    m.goal = pyo.Objective(expr=m.s.profit, sense=pyo.maximize)
    engine = dcopt.pyomo.ipopt()
    engine.options["max_iter"] = 1
    with pytest.raises(dcopt.SolverError, match="Iterations"):
        dcopt.refine(m, m.s, solver=engine)
    with pytest.raises(dcopt.InputError, match=r"what pyo\.SolverFactory returns"):
        dcopt.refine(m, m.s, solver=3)


def test_looking_for_a_solver_leaves_logging_as_it_was(capfd):
    logging.disable(logging.INFO)
    try:
        with pytest.raises(dcopt.InputError, match="no solver 'no_such_thing'"):
            dcopt.solve(LIMITED, solver="no_such_thing")
        assert logging.root.manager.disable == logging.INFO
    finally:
        logging.disable(logging.NOTSET)
    assert capfd.readouterr() == ("", "")


def test_the_overloads_of_solve_list_all_its_arguments():
    with_horizon, _ = typing.get_overloads(dcopt.solve)
    hints = typing.get_type_hints(with_horizon, localns={"HorizonPlan": dcopt.HorizonPlan})  # loaded on first use
    [keywords] = typing.get_args(hints["keywords"])
    assert hints["return"] is dcopt.HorizonPlan
    assert {"model", "horizon", *keywords.__annotations__} == set(inspect.signature(dcopt.solve).parameters)
