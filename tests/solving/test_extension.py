"""A term or a kind of constraint from outside the package is taken by every route, or declined by name."""

import itertools
from dataclasses import replace

import cvxpy as cp
import highspy
import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import optimize
from solving.outside import Overflow, Pallets, Range, Stretchy, Tax
from support import EVERY, GENERAL, MODELS, cash_flows, route

import dcopt
from dcopt.analysis.draws import models_around

PAPER = dcopt.paper_model()
WHOLE = [route(None), route("highs", "cvxpy"), route("highs", "pyomo")]
RENT = Overflow(shelf=450, rent=2.5)
PALLETS = Pallets(holds=250, fee=400)


def best(cost=lambda y: 0, most=np.inf, bounds=((0, 1000), (0, 1000))):
    """The paper's profit less a cost, by SLSQP on plain evaluation."""
    found = optimize.minimize(
        lambda y: cost(y) - dcopt.evaluate(PAPER, [y]).profit,
        np.clip([400.0, 300.0], *np.transpose(bounds)),
        method="SLSQP",
        bounds=bounds,
        constraints=[{"type": "ineq", "fun": lambda y: min(most, 1e5) - y.sum()}],
        tol=1e-12,
    )
    return -found.fun


@pytest.fixture(scope="module")
def rented():
    """Both limits bind. With the rent's kink, each side of the store's shelf is searched apart."""
    model = PAPER.with_terms(rent=RENT).with_constraints(room=Stretchy(max=120))
    sides = [best(lambda y: 2.5 * (y[0] - 450), 920, ((450, 1000), (0, 450))), best(most=920, bounds=((0, 450),) * 2)]
    return model, max(sides)


def on_so_many_pallets(most):
    counts = [(a, b) for a, b in itertools.product(range(5), repeat=2) if a + b <= most]
    return max(best(bounds=((0, 250 * a), (0, 250 * b))) - 400 * (a + b) for a, b in counts)


@pytest.fixture(scope="module")
def on_pallets():
    return PAPER.with_terms(pallets=PALLETS), on_so_many_pallets(8)


@pytest.mark.parametrize("options", [route(None), *GENERAL])
def test_every_general_solver_takes_both(rented, options):
    model, profit = rented
    plan = dcopt.solve(model, **options)
    assert (plan.status, plan.profit) == ("optimal", pytest.approx(profit, rel=1e-7))
    assert plan.constraints["room"].binding
    assert plan.parts["rent"] == pytest.approx(-2.5 * (plan.levels[0, 0] - 450))
    step = [dcopt.solve(model.with_constraints(room=Stretchy(max=120 + d)), solver="highs").profit for d in (-1, 1)]
    assert plan.constraints["room"].shadow_price == pytest.approx((step[1] - step[0]) / 2, rel=1e-2)


@pytest.mark.parametrize("options", [route(None), *GENERAL])
def test_a_kind_with_its_own_variable_gives_the_profit_of_the_same_limit_without(options):
    model = dcopt.load(MODELS / "paper.toml")
    plan = dcopt.solve(model.with_constraints(room=Stretchy(max=150)), **options)
    assert plan.profit == pytest.approx(10_281.3, abs=0.05)
    assert plan.profit == pytest.approx(dcopt.solve(model.with_constraints(room=dcopt.Linear(max=950))).profit)


@pytest.mark.parametrize("options", WHOLE)
def test_integrality_is_read_from_a_terms_variables(on_pallets, options):
    model, profit = on_pallets
    plan = dcopt.solve(model, **options)
    assert (plan.status, plan.profit) == ("optimal", pytest.approx(profit, rel=1e-6))
    with pytest.raises(dcopt.InputError, match="clarabel cannot solve integer programs"):
        dcopt.solve(model, solver="clarabel")


@pytest.mark.parametrize("options", WHOLE)
def test_integrality_is_read_from_a_constraints_variables(options):
    plan = dcopt.solve(PAPER.with_constraints(range=Range(max=1)), **options)
    either = max(best(bounds=((0, 1000), (0, 0))), best(bounds=((0, 0), (0, 1000))))
    assert (plan.status, plan.profit) == ("optimal", pytest.approx(either, rel=1e-6))


@pytest.mark.parametrize("options", EVERY)
def test_a_term_with_no_variables_is_taken_by_native_too(options):
    plan = dcopt.solve(PAPER.with_terms(tax=Tax(1.5)), **options)
    assert (plan.status, plan.profit) == ("optimal", pytest.approx(best(lambda y: 1.5 * y.sum()), rel=1e-7))


def test_native_declines_by_name_and_the_default_route_says_so():
    for model, name in [
        (PAPER.with_terms(rent=RENT), "the term rent"),
        (PAPER.with_constraints(room=Stretchy(max=120)), "room, a stretchy constraint"),
    ]:
        with pytest.raises(dcopt.NotApplicableError, match=f"cannot take {name}"):
            dcopt.solve(model, solver="native")
        plan = dcopt.solve(model)
        assert plan.solver == "clarabel"
        assert any(name in note for note in plan.notes)


def test_the_cvxpy_plugin_exposes_their_variables(rented, on_pallets):
    model, profit = rented
    part = dcopt.cvxpy.formulate(model)
    plan = dcopt.refine(cp.Problem(cp.Maximize(part.profit), part.constraints), part)
    assert plan.profit == pytest.approx(profit, rel=1e-7)
    assert part.variables["constraints.room.extra"].value == pytest.approx([800])
    assert part.variables["terms.rent.above"].value == pytest.approx([plan.levels[0, 0] - 450, 0], abs=1e-4)

    part = dcopt.cvxpy.formulate(on_pallets[0])
    few = cp.sum(part.variables["terms.pallets.count"]) <= 2
    plan = dcopt.refine(cp.Problem(cp.Maximize(part.profit), [*part.constraints, few]), part)
    assert plan.profit == pytest.approx(on_so_many_pallets(2), rel=1e-6)


def test_the_pyomo_plugin_exposes_their_variables(rented, on_pallets):
    def holder(model):
        m = pyo.ConcreteModel()
        m.stock = dcopt.pyomo.formulate(model)
        m.goal = pyo.Objective(expr=m.stock.profit, sense=pyo.maximize)
        return m

    m = holder(rented[0])
    assert dcopt.refine(m, m.stock).profit == pytest.approx(rented[1], rel=1e-7)
    assert pyo.value(m.stock.variables["constraints.room.extra"][0]) == pytest.approx(800)

    m = holder(on_pallets[0])
    m.few = pyo.Constraint(expr=sum(m.stock.variables["terms.pallets.count"]) <= 2)
    assert dcopt.refine(m, m.stock).profit == pytest.approx(on_so_many_pallets(2), rel=1e-6)


@pytest.mark.parametrize("suffix", ["lp", "mps"])
@pytest.mark.parametrize("case", ["rented", "on_pallets"])
def test_an_exported_program_holds_them(case, suffix, request, tmp_path):
    model, profit = request.getfixturevalue(case)
    dcopt.export(model, path := tmp_path / f"program.{suffix}")
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.readModel(str(path))
    highs.run()
    assert abs(highs.getObjectiveValue()) == pytest.approx(profit, rel=1e-3)  # its cuts are fixed


def test_a_floor_on_bad_periods_counts_the_term():
    scenarios = dcopt.sample(PAPER, 200)

    def tail(plan):
        rent = 2.5 * np.maximum(plan.levels - 450, 0).sum()
        return np.sort(cash_flows(PAPER, plan.levels, scenarios) - rent)[:20].mean()

    model = PAPER.with_terms(rent=RENT)
    floor = tail(dcopt.solve(model, scenarios=scenarios)) + 5
    plan = dcopt.solve(model.with_constraints(risk=dcopt.CVaR(min=floor, tail=0.1)), scenarios=scenarios)
    assert tail(plan) == pytest.approx(floor, rel=1e-6)


def test_a_lead_time_and_new_values_keep_the_term():
    model = PAPER.with_terms(tax=Tax(1.5)).with_values({"lead_time": 2, "on_hand": 300, "store.price": 40})
    plan = dcopt.solve(model)
    assert plan.parts["tax"] == pytest.approx(-1.5 * plan.levels.sum())
    assert plan.levels.sum() < dcopt.solve(model.with_terms(tax=None)).levels.sum() - 1


def test_what_keeps_its_own_books_refuses_them(tmp_path):
    model = PAPER.with_terms(rent=RENT)
    for call in (
        lambda: dcopt.save(model, tmp_path / "m.toml"),
        lambda: dcopt.simulate(model, periods=3),
        lambda: dcopt.solve(model, horizon=3),
        lambda: dcopt.solve(model, method="closed-form"),
    ):
        with pytest.raises(dcopt.NotApplicableError, match="rent"):
            call()
    with pytest.raises(dcopt.InputError, match="cannot hold the constraint 'room'"):
        dcopt.save(PAPER.with_constraints(room=Stretchy(max=120)), tmp_path / "m.toml")
    assert not list(tmp_path.iterdir())


def test_models_around_keep_them(rented):
    for drawn in models_around(rented[0], 3, 0.1, {}, 0):
        assert drawn.terms == rented[0].terms
        assert drawn.constraints["room"] == replace(rented[0].constraints["room"], max=drawn.constraints["room"].max)


@pytest.mark.parametrize("options", EVERY)
@pytest.mark.parametrize("name", ["window_space", "level", "capacity", "terms.rent", "shortage_cuts"])
def test_a_constraints_name_changes_nothing(name, options):
    model = dcopt.load(MODELS / "catalogue.toml")
    limit = dcopt.Linear(max=300, by="supplier")
    plan = dcopt.solve(model.with_constraints(**{name: limit}), **options)
    assert plan.profit == pytest.approx(dcopt.solve(model.with_constraints(plain=limit)).profit, rel=1e-6)
