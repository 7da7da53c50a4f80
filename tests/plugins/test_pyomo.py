import importlib.util

import cvxpy as cp
import pyomo.environ as pyo
import pytest
from support import GENERAL, needs, reference

import dcopt
from dcopt.pyomo.casadi_ipopt import CasadiIpopt

casadi = pytest.mark.skipif(importlib.util.find_spec("casadi") is None, reason="casadi is not installed")


def holder(model, **options):
    m = pyo.ConcreteModel()
    m.stock = dcopt.pyomo.formulate(model, **options)
    assert not list(m.component_data_objects(pyo.Objective))
    m.loss = pyo.Objective(expr=-m.stock.profit)
    return m


@pytest.mark.parametrize("solver", ["highs", pytest.param("ipopt", marks=needs("ipopt"))])
@pytest.mark.parametrize("options", [{}, {"samples": 1000, "formulation": "scenarios"}])
def test_a_users_own_solve_reads_back_as_a_plan(options, solver):
    m = holder(reference("budget").with_values({"x1": 100}), **options)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    (dcopt.pyomo.ipopt() if solver == "ipopt" else pyo.SolverFactory(solver)).solve(m)
    plan = m.stock.plan()
    assert isinstance(m.stock.level, pyo.Var)
    assert m.stock.level["item", "store"].value == pytest.approx(500.77, abs=1)
    assert pyo.value(m.stock.order["item", "store"]) == pytest.approx(400.77, abs=1)
    assert pyo.value(m.stock.expected_demand["item", "online"]) == pytest.approx(plan.expected_demand[0, 1], abs=0.01)
    assert plan.constraints["cash"].shadow_price == pytest.approx(0.5158, rel=0.01)
    assert -1e-3 <= pyo.value(m.stock.profit) - plan.objective <= m.stock.error_bound + 1e-3


def test_two_blocks_share_a_limit_exactly():
    m = holder(dcopt.paper_model(), cuts=4)
    m.other = dcopt.pyomo.formulate(dcopt.paper_model(), cuts=4)
    m.loss.expr = m.loss.expr - m.other.profit
    spent = sum(20 * b.level["item", "store"] + 16 * b.level["item", "online"] for b in (m.stock, m.other))
    m.cash = pyo.Constraint(expr=spent <= 30000)
    for plan in dcopt.refine(m, [m.stock, m.other]):
        assert plan.levels[0] == pytest.approx([500.77, 311.538], abs=0.02)


def test_a_clone_reads_its_own_solution():
    m = holder(dcopt.paper_model(), cuts=16)
    twin = m.clone()
    twin.shelf = pyo.Constraint(expr=twin.stock.level["item", "store"] <= 450)
    assert dcopt.refine(twin, twin.stock).levels[0] == pytest.approx([450, 406.19], abs=0.02)
    assert m.stock.level["item", "store"].value is None


@pytest.mark.parametrize("route", [each for each in GENERAL if each.id == "ipopt"])
def test_a_nonlinear_function_matches_its_cvxpy_twin(route):
    def round_(stock):
        return sum(level**2 for level in stock.level.values()) <= 600**2

    plan = dcopt.solve(dcopt.paper_model(), constraints=round_, **route)
    twin = dcopt.solve(dcopt.paper_model(), constraints=lambda part: cp.norm(part.level[0]) <= 600)
    assert plan.levels == pytest.approx(twin.levels, abs=0.02)
    assert "taken to be convex" in plan.notes[0]


@pytest.mark.parametrize(
    "relation",
    [lambda a, b: a**2 >= 100, lambda a, b: a * b <= 1e5, lambda a, b: a**2 == b, lambda a, b: pyo.log(a) <= 6],
)
def test_a_non_convex_function_is_named(relation):
    def mine(stock):
        return relation(*stock.level.values())

    with pytest.raises(dcopt.InputError, match="'mine' is not convex"):
        dcopt.solve(dcopt.paper_model(), backend="pyomo", constraints=mine)


@casadi
def test_ipopt_solves_hock_schittkowski_71_whatever_lies_in_the_folder(tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "ipopt.opt").write_text("max_iter 1\n")
    m = pyo.ConcreteModel()
    m.x = x = pyo.Var(range(4), bounds=(1, 5), initialize=dict(enumerate([1, 5, 5, 1])))
    m.cost = pyo.Objective(expr=x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2])
    m.product = pyo.Constraint(expr=pyo.exp(sum(pyo.log(each) for each in x.values())) >= 25)
    m.sphere = pyo.Constraint(expr=sum(each**2 for each in x.values()) == 40)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    assert pyo.check_optimal_termination(CasadiIpopt().solve(m))
    assert pyo.value(m.cost) == pytest.approx(17.0140173)
    assert [m.dual[m.product], m.dual[m.sphere]] == pytest.approx([0.55229, -0.16147], abs=1e-4)
    assert capfd.readouterr() == ("", "")
    m.whole = pyo.Var(domain=pyo.Binary)
    m.cost.expr += m.whole
    with pytest.raises(dcopt.InputError, match="integer variables such as whole"):
        CasadiIpopt().solve(m)
