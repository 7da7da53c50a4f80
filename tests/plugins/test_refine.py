"""What `refine` says of a user's program: its conflicts, its prices, and terms at the edge of what solvers take."""

import cvxpy as cp
import highspy
import numpy as np
import pyomo.environ as pyo
import pytest
from support import needs

import dcopt
from dcopt.solving.general.via_cvxpy import CvxpySession

PAPER = dcopt.paper_model()
PROMISED = PAPER.with_constraints(promise=dcopt.ServiceLevel(min=0.95), cash=dcopt.Budget(max=1e6))
PACKED = PAPER.with_values({"case_pack": 12}).with_constraints(cash=dcopt.Budget(max=12_000))


def in_cvxpy(model, own=lambda part: (0, []), **keywords):
    part = dcopt.cvxpy.formulate(model)
    cost, constraints = own(part)
    problem = cp.Problem(cp.Maximize(part.profit - cost), [*constraints, *part.constraints])
    return dcopt.refine(problem, part, **keywords), problem


def holder(model):
    m = pyo.ConcreteModel()
    m.stock = dcopt.pyomo.formulate(model)
    m.goal = pyo.Objective(expr=m.stock.profit, sense=pyo.maximize)
    return m


def test_a_conflict_in_pyomo_is_named_as_solve_names_it():
    def van(part):
        return cp.sum(part.level) <= 500

    m = holder(PROMISED)
    m.idle = pyo.Constraint(range(30), rule=lambda m, at: m.stock.level["item", "store"] >= at)
    m.van = pyo.Constraint(expr=sum(m.stock.level.values()) <= 500)
    for call in (lambda: dcopt.refine(m, m.stock), lambda: dcopt.solve(PROMISED, constraints=[van])):
        with pytest.raises(dcopt.InfeasibleError, match=r"promise \(min 0.95\) conflicts with van") as error:
            call()
        assert error.value.conflict == ("promise", "van")
    m.van.deactivate()  # the search has left all else as it was
    assert dcopt.refine(m, m.stock).profit == pytest.approx(dcopt.solve(PROMISED).profit)


def test_a_conflict_in_cvxpy_is_found_among_many_by_place():
    def many(part):
        idle = [part.level[0, 0] >= at for at in range(100)]
        return 0, [*idle[:70], cp.sum(part.level) <= 500, *idle[70:]]

    with pytest.raises(dcopt.InfeasibleError) as error:
        in_cvxpy(PROMISED, many)
    assert error.value.conflict == ("promise", "constraints[70]")


def test_a_conflict_between_two_parts_names_each():
    parts = [dcopt.cvxpy.formulate(PAPER.with_constraints(floor=dcopt.Linear(min=600))) for _ in range(2)]
    shared = cp.sum(parts[0].level + parts[1].level) <= 1000
    problem = cp.Problem(
        cp.Maximize(sum(p.profit for p in parts)), [shared, *(c for p in parts for c in p.constraints)]
    )
    with pytest.raises(dcopt.InfeasibleError) as error:
        dcopt.refine(problem, parts)
    assert error.value.conflict == ("parts[0].floor", "parts[1].floor", "constraints[0]")


def test_a_fixed_level_above_capacity_is_blamed():
    m = holder(PAPER)
    m.stock.level["item", "store"].fix(5000, skip_validation=True)
    with pytest.raises(dcopt.InfeasibleError, match="fixed values"):
        dcopt.refine(m, m.stock)


def test_an_integer_solve_gives_the_prices_of_its_fractions():
    price = dcopt.solve(PACKED.with_values({"case_pack": 0})).constraints["cash"].shadow_price
    m = holder(PACKED)
    plans = [in_cvxpy(PACKED)[0], dcopt.refine(m, m.stock)]
    assert [plan.constraints["cash"].shadow_price for plan in plans] == pytest.approx([price] * 2, rel=1e-3)
    assert [each.value for each in m.stock.level.values()] == pytest.approx(plans[1].levels[0])


def test_a_users_own_integers_are_held_for_the_prices():
    model = PAPER.with_constraints(cash=dcopt.Budget(max=12_000))
    price = dcopt.solve(model.with_values({"store.capacity": 300})).constraints["cash"].shadow_price
    rented = cp.Variable(boolean=True)
    plan, _ = in_cvxpy(model, lambda part: (1e4 * rented, [part.level[0, 0] <= 300 + 500 * rented]))
    m = holder(model)
    m.rented = pyo.Var(within=pyo.Binary)
    m.shelf = pyo.Constraint(expr=m.stock.level["item", "store"] <= 300 + 500 * m.rented)
    m.goal.expr -= 1e4 * m.rented
    for each in (plan, dcopt.refine(m, m.stock)):
        assert each.constraints["cash"].shadow_price == pytest.approx(price, rel=1e-3)
    assert (rented.value, m.rented.value) == pytest.approx((0, 0))


def test_it_says_why_there_are_no_prices():
    model = PAPER.with_constraints(cash=dcopt.Budget(max=12_000))
    some = cp.Variable(2, integer=[(0,)])
    plan, _ = in_cvxpy(model, lambda part: (0, [part.level[0] == 100 * some]))
    assert plan.constraints["cash"].shadow_price is None
    assert any("There are no prices, because" in note for note in plan.notes)


def test_solving_again_with_a_solver_object_prints_nothing(capfd):
    m, solver = holder(PROMISED), pyo.SolverFactory("highs")
    dcopt.refine(m, m.stock, solver=solver)
    m.stock.level["item", "store"].fix(650)
    assert dcopt.refine(m, m.stock, solver=solver).levels[0, 0] == 650
    assert capfd.readouterr() == ("", "")


IDLE = {  # each is least at no cost, on the edge of its domain
    "entr": lambda x: (500 * x - cp.entr(x), []),
    "kl_div": lambda x: (cp.kl_div(x, 1) + 400 * x - 1, []),
    "power": lambda x: (5 * x, [cp.power(x, 1.5) <= 3]),
    "sign": lambda _: (cp.square(cp.abs(cp.Variable()) + cp.Variable(nonneg=True)), []),
    "diag": lambda _: (0, [cp.Variable((2, 2), diag=True) >= 0]),
    "perspective": lambda x: (cp.perspective(cp.square(x), s := cp.Variable(nonneg=True)), [s == 1]),
}


@pytest.mark.parametrize("name", IDLE)
def test_a_term_that_costs_nothing_leaves_the_optimum(name):
    plan, problem = in_cvxpy(PAPER, lambda part: IDLE[name](cp.Variable()))
    assert (plan.status, problem.value) == ("optimal", pytest.approx(dcopt.solve(PAPER).profit, rel=1e-6))


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_a_finite_set_is_an_integer_constraint():
    def listed(part):
        return 0, [cp.FiniteSet(part.level[0, 0], [100, 500, 900])]

    def at(level):
        return dcopt.solve(PAPER.with_constraints(at=dcopt.Linear(min=level, max=level, where={"channel": "store"})))

    assert in_cvxpy(PAPER, listed)[0].profit == pytest.approx(max(at(each).profit for each in (100, 500, 900)))


def test_a_solution_that_breaks_a_users_constraint_is_no_plan(monkeypatch):
    monkeypatch.setattr(CvxpySession, "_constraints", lambda session: session.parts[0].constraints)
    with pytest.raises(dcopt.SolverError, match="break one of your constraints"):
        in_cvxpy(PAPER, lambda part: (0, [cp.sum(part.level) <= 500]))


def test_the_true_cause_is_named():
    with pytest.raises(dcopt.InputError, match="Parameter 'cap' has no value"):
        in_cvxpy(PAPER, lambda part: (0, [cp.sum(part.level) <= cp.Parameter(name="cap")]))
    with pytest.raises(dcopt.SolverError, match="curved terms beside integers"):
        in_cvxpy(PACKED, lambda part: (-cp.log1p(part.level[0, 0]), []))


@pytest.mark.parametrize("solver", [None, "highs", pytest.param("ecos", marks=needs("ecos"))])
def test_a_far_budget_beside_a_function_changes_nothing(solver):
    far = PAPER.with_constraints(cash=dcopt.Budget(max=1e12))
    plan = dcopt.solve(far, constraints=[lambda part: cp.sum(part.level) <= 900], solver=solver)
    assert plan.profit == pytest.approx(dcopt.solve(PAPER.with_constraints(room=dcopt.Linear(max=900))).profit)


@pytest.mark.parametrize("backend", ["cvxpy", "pyomo"])
def test_highs_takes_numpy_options_and_a_new_number_of_threads(backend):
    for threads in (np.int64(2), 1, 3):
        plan = dcopt.solve(PAPER, solver="highs", backend=backend, solver_options={"threads": threads})
        assert plan.profit == pytest.approx(dcopt.solve(PAPER).profit)


@pytest.mark.parametrize("suffix", ["lp", "mps"])
def test_an_exported_limit_with_tiny_weights_is_not_dropped(suffix, tmp_path):
    shop = {"price": 10, "cost": 6, "holding": 1, "unmet": "lost", "base_demand": dcopt.Normal(1e6, 2e5)}
    model = dcopt.build(
        discount=0.9, channels={"shop": shop}, constraints={"c": dcopt.Linear(weights=5e-10, max=2.5e-4)}
    )
    dcopt.export(model, path := tmp_path / f"program.{suffix}")
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.readModel(str(path))
    highs.run()
    assert abs(highs.getObjectiveValue()) == pytest.approx(dcopt.evaluate(model, [[5e5]]).profit)
