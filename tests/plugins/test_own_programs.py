"""What `refine` and `plan` make of programs that users write around a part or a block."""

import importlib.util
import pickle
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunction
from support import MODELS, needs, reference

import dcopt
from dcopt.pyomo.convexity import bends_wrongly

PAPER = dcopt.load(MODELS / "paper.toml")
FREE = [592.55, 388.54]
scip = pytest.mark.skipif(
    not importlib.util.find_spec("pyscipopt") or "scip_direct" not in pyo.SolverFactory, reason="no SCIP for Pyomo"
)


def holder(model=PAPER, **options):
    m = pyo.ConcreteModel()
    m.s = dcopt.pyomo.formulate(model, **{"cuts": 16} | options)
    m.goal = pyo.Objective(expr=m.s.profit, sense=pyo.maximize)
    return m, m.s.level[model.items[0], "store"]


def test_refine_leaves_duals_to_read_and_nothing_that_breaks_an_integer_solve():
    m, store = holder()
    m.shelf = pyo.Constraint(expr=store <= 500)
    dcopt.refine(m, m.s)
    slope = np.diff([dcopt.solve(PAPER.with_values({"M1": room})).profit for room in (499.5, 500.5)])
    assert abs(m.dual[m.shelf]) == pytest.approx(slope[0], rel=0.01)
    m.y = pyo.Var(domain=pyo.Binary)
    m.shelf.set_value(store <= 1000 * m.y)
    m.goal.set_value(m.s.profit - 100 * m.y)
    assert pyo.check_optimal_termination(pyo.SolverFactory("highs").solve(m))
    assert np.isnan(m.s.plan().capacity_price).all()
    m.dual.direction = pyo.Suffix.IMPORT  # as a user's own suffix would be
    assert dcopt.refine(m, m.s).levels[0] == pytest.approx(FREE, abs=0.3)
    assert m.dual.import_enabled()


@pytest.mark.parametrize("solver", [None, pytest.param("ipopt", marks=needs("ipopt"))])
@pytest.mark.parametrize("kind", ["SOSConstraint", "Disjunct", "LogicalConstraint"])
def test_a_component_that_the_solver_would_pass_over_is_refused_by_name(kind, solver):
    m, store = holder()
    m.deep = pyo.Block()
    m.deep.yes = pyo.BooleanVar()
    m.deep.rule = {
        "SOSConstraint": lambda: pyo.SOSConstraint(var=m.s.level, sos=1),
        "Disjunct": lambda: Disjunction(expr=[[store <= 450], [store >= 700]]),
        "LogicalConstraint": lambda: pyo.LogicalConstraint(expr=~m.deep.yes),
    }[kind]()
    with pytest.raises(dcopt.InputError, match=rf"{kind}\w* 'deep.rule"):
        dcopt.refine(m, m.s, solver=solver)
    m.deep.deactivate()
    assert dcopt.refine(m, m.s, solver=solver).levels[0] == pytest.approx(FREE, abs=0.02)


@scip
def test_a_solver_that_takes_a_special_ordered_set_honours_it():
    m, _ = holder()
    m.one = pyo.SOSConstraint(var=m.s.level, sos=1)
    best = max(dcopt.solve(PAPER.with_values({closed: 0})).profit for closed in ("M1", "M2"))
    assert dcopt.refine(m, m.s, solver="scip_direct").profit == pytest.approx(best, rel=1e-5)


@pytest.mark.parametrize("transformation", ["gdp.bigm", "gdp.hull"])
def test_a_disjunction_finds_the_bounds_it_needs(transformation):
    m, store = holder()
    assert store.bounds == (0, 1000)
    m.either = Disjunction(expr=[[store <= 450], [store >= 700]])
    pyo.TransformationFactory(transformation).apply_to(m)
    assert dcopt.refine(m, m.s).levels[0, 0] == pytest.approx(700)


def test_every_expression_has_bounds_that_cut_nothing_off():
    m, _ = holder(samples=20)
    row = ("item", "online")
    bounded = (m.s.profit, m.s.expected_demand[row], m.s.scenario_profit[3], m.s.scenario_leftover[*row, 3])
    m.either = Disjunction(expr=[[each <= -1e6 for each in bounded], [each >= 0 for each in bounded]])
    pyo.TransformationFactory("gdp.bigm").apply_to(m)
    assert dcopt.refine(m, m.s).objective == pytest.approx(dcopt.solve(PAPER, samples=20).objective, rel=1e-6)


@pytest.mark.parametrize("solver", ["highs", pytest.param("ipopt", marks=needs("ipopt"))])
@pytest.mark.parametrize("sense", [pyo.maximize, pyo.minimize])
def test_a_bound_on_a_level_does_not_take_the_price_of_capacity(sense, solver):
    model = PAPER.with_values({"M1": 450})
    m, store = holder(model)
    m.cash = pyo.Constraint(expr=20 * store + 16 * m.s.level["item", "online"] <= 15000)
    m.goal.set_value(-int(sense) * m.s.profit)
    m.goal.sense = sense
    expected = dcopt.solve(model.with_constraints(cash=dcopt.Budget(max=15000))).capacity_price
    assert expected[0, 0] > 1
    assert dcopt.refine(m, m.s, solver=solver).capacity_price == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize("solver", ["highs", pytest.param("ipopt", marks=needs("ipopt"))])
@pytest.mark.parametrize("model", [PAPER.with_values({"M2": 0}), reference("overstocked_store")])
def test_levels_that_cannot_move_are_no_trouble(model, solver):
    m, _ = holder(model)
    assert dcopt.refine(m, m.s, solver=solver).profit == pytest.approx(dcopt.solve(model).profit, rel=1e-7)


def test_blocks_from_a_rule_work_as_any_other():
    models = {1: PAPER, 2: reference("budget")}
    m = pyo.ConcreteModel()
    m.b = pyo.Block([1, 2], rule=lambda _, at: dcopt.pyomo.formulate(models[at], samples=30, cuts=4))
    m.goal = pyo.Objective(expr=m.b[1].profit + sum(m.b[2].scenario_profit.values()) / 30, sense=pyo.maximize)
    expected = [dcopt.solve(model, samples=30).objective for model in models.values()]
    for parts in ([m.b[1], m.b[2]], m.b):
        assert [plan.objective for plan in dcopt.refine(m, parts)] == pytest.approx(expected)
    assert m.b[2].plan().levels[0, 0] == pytest.approx(m.b[2].at("item", "store").level.value)
    assert m.b[1].error_bound > 0


@pytest.mark.parametrize("copy", [lambda m: pickle.loads(pickle.dumps(m)), lambda m: m.clone()])
def test_a_copy_of_a_block_lives_its_own_life(copy):
    m, store = holder(samples=30)
    m.floor = pyo.Constraint(expr=m.s.scenario_profit[0] >= 0)
    twin = copy(m)
    twin.safe = pyo.Constraint(expr=sum(twin.s.scenario_shortage["item", "online", :]) <= 0)
    plan = dcopt.refine(twin, twin.s)
    assert copy(twin).s.plan().levels == pytest.approx(plan.levels)
    assert plan.objective < dcopt.solve(PAPER, samples=30).objective - 1
    assert store.value is None


@needs("ipopt")
@pytest.mark.parametrize(
    "bend",
    [
        lambda m, y: m.add_component("c", pyo.Constraint(expr=(y - 570) ** 2 >= 200**2)),
        lambda m, y: m.add_component("c", pyo.Constraint(expr=pyo.exp(-(((y - 570) / 200) ** 2)) <= 0.4)),
        lambda m, y: m.goal.set_value(m.s.profit + 300 * pyo.cos(y / 20)),
        lambda m, y: m.goal.set_value(m.s.profit - 1e-3 * y * m.s.level["item", "online"]),
    ],
)
def test_a_local_optimum_is_not_called_optimal(bend):
    m, store = holder()
    bend(m, store)
    plan = dcopt.refine(m, m.s)
    assert (plan.status, plan.gap) == ("feasible", None)
    assert plan.warnings
    assert "only local" in " ".join(plan.notes)


@scip
def test_a_global_solver_proves_what_a_local_one_cannot():
    m, store = holder()
    m.c = pyo.Constraint(expr=(store - 570) ** 2 >= 200**2)
    plan = dcopt.refine(m, m.s, solver="scip_direct")
    assert (plan.status, plan.levels[0, 0], plan.profit) == (
        "optimal",
        pytest.approx(770),
        pytest.approx(10163.29, abs=0.02),
    )


@needs("ipopt")
def test_a_convex_nonlinear_model_is_optimal():
    m, store = holder()
    m.goal.set_value(m.s.profit - 1e-3 * (store + m.s.level["item", "online"]) ** 2 + 50 * pyo.log(store + 1))
    part = dcopt.cvxpy.formulate(PAPER)
    goal = part.profit - 1e-3 * cp.sum(part.level) ** 2 + 50 * cp.log(part.level[0, 0] + 1)
    plan, twin = dcopt.refine(m, m.s), dcopt.refine(cp.Problem(cp.Maximize(goal), part.constraints), part)
    assert plan.status == "optimal"
    assert plan.levels == pytest.approx(twin.levels, abs=0.05)
    with pytest.raises(dcopt.InputError, match="objective 'goal' is not linear, which highs needs"):
        dcopt.refine(m, m.s, solver="highs")


RESCUE = PAPER.with_values({"online.penalty": 0}).with_constraints(s=dcopt.ServiceLevel(min=0.9))


@pytest.mark.parametrize("scale", [1, 1e-4])
def test_a_reward_on_shortage_is_not_valid_in_cvxpy(scale):
    part, moved = dcopt.cvxpy.formulate(RESCUE, cuts=16), cp.Variable(nonneg=True)
    mine = [scale * moved <= scale * part.at("item", "online").expected_shortage, moved <= 150]
    problem = cp.Problem(cp.Maximize(part.profit + 6 * moved), part.constraints + mine)
    problem.solve(solver="CLARABEL")
    assert "not valid" in part.plan().warnings[0]
    with pytest.raises(
        dcopt.InputError, match=r"not valid: expected_shortage of channel 'online' is 150, but .* 1\.25"
    ):
        dcopt.refine(problem, part)
    assert (problem.value, problem.status) == (None, "solver_error")


@pytest.mark.parametrize("name", ["expected_shortage", "scenario_shortage", "scenario_leftover"])
def test_a_reward_on_shortage_is_not_valid_in_pyomo(name):
    m, _ = holder(RESCUE, samples=20)
    rewarded = getattr(m.s.at("item", "online"), name)
    m.moved = pyo.Var(bounds=(0, 400))
    m.rescue = pyo.Constraint(expr=m.moved <= (rewarded if name == "expected_shortage" else rewarded[0]))
    m.goal.set_value(m.s.profit + 6 * m.moved)
    pyo.SolverFactory("highs").solve(m)
    assert "not valid" in m.s.plan().warnings[0]
    with pytest.raises(dcopt.InputError, match="not valid"):
        dcopt.refine(m, m.s)


def test_a_shortage_that_is_loose_to_no_gain_is_made_true():
    model = PAPER.with_constraints(s=dcopt.ServiceLevel(min=0.95))
    part, booked = dcopt.cvxpy.formulate(model, cuts=16), cp.Variable()
    least = cp.Minimize(cp.sum(cp.multiply(model.cost, part.level)))
    problem = cp.Problem(least, [*part.constraints, booked == part.profit])
    problem.solve(solver="CLARABEL")
    assert part.profit.value < 10000
    assert "profit and expected_shortage are not valid" in part.plan().warnings[0]
    plan = dcopt.refine(problem, part)
    assert [booked.value, part.profit.value, plan.profit] == pytest.approx([10294.26] * 3, abs=0.01)


def test_refine_leaves_the_problems_value_and_status_true():
    part, room = dcopt.cvxpy.formulate(PAPER, cuts=16), cp.Parameter(value=900)
    problem = cp.Problem(cp.Maximize(part.profit), [*part.constraints, cp.sum(part.level) <= room])
    for before in (None, 600):
        if before:
            room.value = before
            problem.solve(solver="CLARABEL")
            room.value = 900
        dcopt.refine(problem, part)
        assert (problem.status, problem.value) == ("optimal", pytest.approx(10127.99, abs=0.005))
    room.value = -1
    with pytest.raises(dcopt.InfeasibleError):
        dcopt.refine(problem, part)
    assert (problem.status, problem.value) == ("infeasible", -np.inf)


def test_a_quadratic_term_has_a_remedy_that_works():
    part = dcopt.cvxpy.formulate(dcopt.load(MODELS / "catalogue.toml"), cuts=64)
    problem = cp.Problem(cp.Maximize(part.profit - 1e-3 * cp.sum_squares(part.level)), part.constraints)
    part.level.value = np.zeros(part.level.shape)  # as rough as OSQP leaves them
    with pytest.raises(dcopt.SolverError, match="solver='CLARABEL'"):
        part.plan()
    assert problem.solve(solver="CLARABEL") == pytest.approx(12822.5, abs=part.error_bound)
    assert part.plan().profit == pytest.approx(dcopt.refine(problem, part).profit, rel=1e-3)
    assert problem.value == pytest.approx(12822.5, abs=0.1)


@pytest.mark.parametrize(
    "model",
    [
        dcopt.load(MODELS / "catalogue.toml").with_constraints(
            cash=dcopt.Budget(max=7000, by="supplier"), fill=dcopt.FillRate(min=0.8, aggregate=True, by="channel")
        ),
        replace(reference("budget"), lead_time=np.ones((1, 2))),
    ],
    ids=["groups", "lead time"],
)
def test_both_plugins_take_what_solve_takes(model):
    (m, _), part = holder(model), dcopt.cvxpy.formulate(model, cuts=16)
    expected = dcopt.solve(model)
    assert part.model is model
    for plan in (dcopt.refine(m, m.s), dcopt.refine(cp.Problem(cp.Maximize(part.profit), part.constraints), part)):
        assert plan.objective == pytest.approx(expected.objective, rel=1e-7)
        assert list(plan.constraints) == list(expected.constraints)
    assert part.order.value == pytest.approx(expected.orders, abs=0.05)


@pytest.mark.parametrize(
    ("bounds", "function", "convex"),
    [
        ((0, None), lambda x, y: x**3 - pyo.log(y), True),
        ((None, None), lambda x, y: x**3 + y, False),
        ((None, 0), lambda x, y: -(x**3) + pyo.exp(y), True),
        ((1, None), lambda x, y: x**2 / y, True),
        ((0, 1), lambda x, y: pyo.sqrt(x) + 1e4 * y**4, False),
        ((None, None), lambda x, y: (1e4 * x - y) ** 2, True),
        ((None, None), lambda x, y: 1e8 * x**2 + 1e-8 * y**2 + 3 * x * y, False),
    ],
)
def test_convexity_is_judged_within_bounds_and_on_any_scale(bounds, function, convex):
    m = pyo.ConcreteModel()
    m.x = pyo.Var([0, 1], bounds=bounds)
    assert bends_wrongly(function(*m.x.values()), capped=True, floored=False) != convex
    assert m.x[0].value is None


def test_a_reward_in_the_objective_alone_is_not_valid(capfd):
    m, _ = holder(samples=10)
    m.goal.set_value(m.s.profit + 90 * m.s.expected_shortage["item", "store"])
    with pytest.raises(dcopt.InputError, match="not valid: expected_shortage of channel 'store'"):
        dcopt.refine(m, m.s)
    assert not any(each.fixed for each in m.component_data_objects(pyo.Var))
    assert capfd.readouterr() == ("", "")
