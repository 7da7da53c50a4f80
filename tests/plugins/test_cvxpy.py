import cvxpy as cp
import numpy as np
import pytest
from scipy import optimize
from support import MODELS, reference

import dcopt
from dcopt.model.profit import profit


def maximise(part, *mine):
    return cp.Problem(cp.Maximize(part.profit), part.constraints + list(mine))


@pytest.mark.parametrize("options", [{}, {"samples": 2000}, {"samples": 2000, "formulation": "scenarios"}])
def test_a_users_own_solve_reads_back_as_a_plan(options):
    part = dcopt.cvxpy.formulate(reference("budget"), **options)
    assert isinstance(part.level, cp.Variable)
    assert part.profit.is_concave()
    maximise(part).solve(solver="CLARABEL")
    plan = part.plan()
    assert plan.levels[0] == pytest.approx([500.77, 311.538], abs=1)
    assert plan.constraints["cash"].shadow_price == pytest.approx(0.5158, rel=0.01)
    assert -1e-3 <= part.profit.value - plan.objective <= part.error_bound + 1e-3


def test_expressions_are_in_real_units_and_found_by_name():
    model = dcopt.load(MODELS / "catalogue.toml")
    part = dcopt.cvxpy.formulate(model)
    plan = dcopt.refine(maximise(part, part.at("mug", "online").order <= 30), part)
    mug = model.index("mug", "online")
    assert plan.orders[mug] == pytest.approx(30)
    assert part.expected_demand.value == pytest.approx(plan.expected_demand, abs=1e-5)
    assert part.at("mug", "online").expected_shortage.value == pytest.approx(
        (1 - plan.fill_rate[mug]) * plan.expected_demand[mug]
    )
    assert part.at(channel="store").level.shape == (12,)
    with pytest.raises(dcopt.InputError, match="Did you mean 'mug'"):
        part.at("mugg")


@pytest.mark.parametrize("cuts", [2, 8, 64])
def test_the_error_bound_holds_and_is_not_slack(cuts):
    model = reference("normal_and_gamma")
    part = dcopt.cvxpy.formulate(model, cuts=cuts)
    overstated = maximise(part).solve(solver="HIGHS") - part.plan().profit
    assert dcopt.solve(model).profit - part.plan().profit <= overstated <= part.error_bound < 5 * overstated


def test_refinement_is_exact_for_a_users_cost_and_two_parts():
    models = dcopt.paper_model(), reference("normal_and_gamma")
    parts = [dcopt.cvxpy.formulate(model, cuts=4) for model in models]
    crowding = 0.001 * cp.square(sum(cp.sum(part.level) for part in parts))
    problem = cp.Problem(
        cp.Maximize(sum(part.profit for part in parts) - crowding), [c for p in parts for c in p.constraints]
    )
    plans = dcopt.refine(problem, parts)

    def loss(y):
        return 0.001 * y.sum() ** 2 - profit(models[0], y[None, :2]) - profit(models[1], y[None, 2:])

    expected = optimize.minimize(loss, np.full(4, 400.0), jac="3-point").x
    assert np.hstack([plan.levels[0] for plan in plans]) == pytest.approx(expected, abs=0.05)


def test_functions_add_constraints_and_get_reports():
    def cash(part):
        return part.level[0] @ [20, 16] <= 15000

    plan = dcopt.solve(
        dcopt.paper_model(), constraints=[cash, lambda part: [cp.norm(part.level[0]) <= 5000, part.level >= 1]]
    )
    assert plan.levels[0] == pytest.approx([500.77, 311.538], abs=0.02)
    assert plan.constraints["cash"].shadow_price == pytest.approx(0.5158, rel=0.01)
    assert [each.binding for each in plan.constraints.values()] == [True, False, False]


@pytest.mark.parametrize("backend", ["cvxpy", "pyomo"])
@pytest.mark.parametrize(("relation", "limit"), [("__le__", 500), ("__ge__", 600), ("__eq__", 500), ("__eq__", 600)])
def test_a_functions_price_is_a_finite_difference(relation, limit, backend):
    def solved(limit):
        index = (0, 0) if backend == "cvxpy" else ("item", "store")
        return dcopt.solve(
            dcopt.paper_model(), backend=backend, constraints=lambda p: getattr(p.level[index], relation)(limit)
        )

    [report] = solved(limit).constraints.values()
    assert report.value == pytest.approx(limit)
    assert report.shadow_price == pytest.approx(solved(limit + 0.5).profit - solved(limit - 0.5).profit, rel=0.01)


def test_bad_functions_are_named():
    def spread(part):
        return cp.square(part.level[0, 0]) >= 100

    def forgetful(part):
        part.level.sum()

    def greedy(part):
        return part.level[0, 0] >= 900

    with pytest.raises(dcopt.InputError, match="'spread' is not convex"):
        dcopt.solve(dcopt.paper_model(), constraints=[spread])
    with pytest.raises(dcopt.InputError, match="'forgetful' must return cvxpy constraints"):
        dcopt.solve(dcopt.paper_model(), constraints=[forgetful])
    with pytest.raises(dcopt.InfeasibleError, match=r"cash \(max 15,000\) conflicts with greedy"):
        dcopt.solve(reference("budget"), constraints=[greedy, lambda part: part.level <= 950])


def test_no_plan_is_read_from_an_unsolved_or_incomplete_problem():
    part = dcopt.cvxpy.formulate(reference("budget"))
    with pytest.raises(dcopt.InputError, match="Solve the problem first"):
        part.plan()
    cp.Problem(cp.Maximize(cp.sum(part.level)), [part.level <= 900]).solve()
    with pytest.raises(dcopt.SolverError, match="cash"):
        part.plan()
    with pytest.raises(dcopt.InfeasibleError, match=r"cash .* conflicts with constraints\[5\]"):
        dcopt.refine(maximise(part, part.level >= 900), part)


def test_numerical_trouble_comes_with_a_remedy_that_works(monkeypatch):
    model = dcopt.paper_model()
    scaled = dcopt.solve(model, constraints=lambda part: cp.sum_squares(part.level / 500) <= 1)
    assert scaled.profit == pytest.approx(dcopt.solve(model, constraints=lambda p: cp.norm(p.level[0]) <= 500).profit)

    def fail(*_, **__):
        raise cp.SolverError("Solver 'CLARABEL' failed. Try another solver, or solve with verbose=True")

    monkeypatch.setattr(cp.Problem, "unpack_results", fail)
    with pytest.raises(dcopt.SolverError, match=r"sum_squares\(x / r\) <= 1"):
        dcopt.solve(model, constraints=lambda part: cp.sum_squares(part.level) <= 500**2)


def test_a_function_is_checked_against_the_true_shortage():
    def modest(part):
        return part.profit <= 5000

    with pytest.raises(dcopt.SolverError, match=r"modest \(max 5,000\) is broken"):
        dcopt.solve(dcopt.paper_model(), constraints=modest)


def test_refinement_with_integers_keeps_a_users_limit_on_shortage():
    part, allowed = dcopt.cvxpy.formulate(dcopt.paper_model(), cuts=4), cp.Variable(boolean=True)
    plan = dcopt.refine(maximise(part, part.expected_shortage[0, 1] <= 0.5 * allowed), part)
    assert (1 - plan.fill_rate[0, 1]) * plan.expected_demand[0, 1] == pytest.approx(0.5, abs=1e-5)
