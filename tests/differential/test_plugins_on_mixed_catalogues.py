"""A user's own program on laptops and screws. The screws have the laptops' ratios, and so their level in proportion."""

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo
import pytest
from differential.test_cases import case, optimal
from differential.trial import solved
from support import needs

import dcopt
from dcopt.solving.general.session import Session

CASH = 1.1e9


def shop(**keys):
    return case("small-item-in-clarabel").with_constraints(fill=None).with_values(keys)


@pytest.mark.parametrize("route", ["refine-cvxpy", "refine-pyomo"])
@pytest.mark.parametrize(
    ("name", "profit", "row", "level"),
    [
        ("laptop-and-screw", 391_339, 1, 1442),
        ("small-item-in-clarabel", 781_010_518, 1, 14.422),
        ("whole-units-lose-millions", 1_821_261.7, 3, 559),
        ("packs-under-a-budget", 15_059.25, 2, 123_120),
        ("numerical-trouble", 1_946_412_979, 4, 7.12),
    ],
)
def test_refine_gets_the_cases_right(route, name, profit, row, level):
    plan = optimal(solved(route, case(name)))
    assert (plan.profit, plan.levels.flat[row]) == (pytest.approx(profit, rel=1e-6), pytest.approx(level, rel=7e-4))


@pytest.mark.parametrize("route", ["refine-cvxpy", "refine-pyomo"])
def test_refine_refuses_free_stock(route):
    with pytest.raises(dcopt.UnboundedError, match="item 'a'"):
        solved(route, case("free-stock"))


def test_free_stock_that_the_user_limits_is_no_error():
    part = dcopt.cvxpy.formulate(case("free-stock"))
    plan = dcopt.refine(cp.Problem(cp.Maximize(part.profit), [*part.constraints, part.level <= 250]), part)
    assert 230 < plan.levels[0, 0] <= 250 + 1e-6


@pytest.mark.parametrize("weight", [1, -1e-6])
@pytest.mark.parametrize("solver", ["clarabel", "highs", pytest.param("ecos", marks=needs("ecos"))])
def test_a_cvxpy_users_budget_and_variables_follow_the_small_item(solver, weight):
    model = shop()
    part, spend = dcopt.cvxpy.formulate(model), cp.Variable(2, nonneg=True)
    cash = cp.sum(spend) <= CASH
    mine = [spend == cp.multiply(model.cost, part.level)[:, 0], cash]
    problem = cp.Problem((cp.Maximize if weight > 0 else cp.Minimize)(weight * part.profit), part.constraints + mine)
    plan = optimal(dcopt.refine(problem, part, solver=solver))
    assert plan.levels[1] == pytest.approx(plan.levels[0] / 10_000, rel=2e-4)
    assert part.level.value == pytest.approx(plan.levels)
    assert spend.value == pytest.approx((model.cost * plan.levels).ravel())
    assert problem.value == pytest.approx(weight * plan.profit)
    price = dcopt.solve(model.with_constraints(cash=dcopt.Budget(max=CASH))).constraints["cash"].shadow_price
    assert cash.dual_value == pytest.approx(abs(weight) * price, rel=1e-2)


@pytest.mark.parametrize("solver", ["highs", pytest.param("ipopt", marks=needs("ipopt"))])
def test_a_pyomo_users_budget_and_bounds_follow_the_small_item(solver):
    m = pyo.ConcreteModel()
    m.stock, m.spend = dcopt.pyomo.formulate(shop(), cuts=16), pyo.Var(bounds=(0, CASH))
    laptops, screws = m.stock.level.values()
    m.cash = pyo.Constraint(expr=12_000 * laptops + 0.6 * screws == m.spend)
    m.goal = pyo.Objective(expr=m.stock.profit, sense=pyo.maximize)
    plan = optimal(dcopt.refine(m, m.stock, solver=solver))
    assert [screws.value, m.spend.value] == pytest.approx([plan.levels[0, 0] / 10_000, CASH], rel=2e-4)
    screws.setub(5)
    assert dcopt.refine(m, m.stock, solver=solver).levels[1, 0] == pytest.approx(5)
    screws.fix(3)
    assert dcopt.refine(m, m.stock, solver=solver).levels[1, 0] == pytest.approx(3)


@pytest.mark.parametrize("backend", ["cvxpy", "pyomo"])
def test_a_constraint_function_prices_the_small_item_too(backend):
    def cash(part):
        laptops, screws = (part.at(item, "store").level for item in ("laptop", "screw"))
        return 12_000 * laptops + 0.6 * screws <= CASH

    plan = optimal(dcopt.solve(shop(), backend=backend, constraints=cash))
    assert plan.levels[1] == pytest.approx(plan.levels[0] / 10_000, rel=2e-4)


def test_a_minimum_order_puts_no_bound_on_a_users_level():
    model = dcopt.paper_model(M1=None, M2=None).with_values({"store.min_order": 100})
    part = dcopt.cvxpy.formulate(model, cuts=16)
    subsidised = cp.Maximize(part.profit + 50 * part.level[0, 0])
    plan = dcopt.refine(cp.Problem(subsidised, [*part.constraints, part.level <= 1e5]), part)
    assert plan.levels[0, 0] == pytest.approx(1e5)


@pytest.mark.parametrize(
    ("symbols", "limit"),
    [({"a1": 0.35}, dcopt.Linear(max=1e5)), ({}, dcopt.Linear(min=1e5, where={"channel": "store"}))],
)
def test_a_minimum_order_leaves_room_for_what_the_model_asks(symbols, limit):
    model = dcopt.paper_model(M1=None, **symbols).with_values({"store.min_order": 100}).with_constraints(far=limit)
    plan = solved("refine-cvxpy", model)
    assert plan.levels[0, 0] > 9e4
    assert np.isclose(plan.profit, dcopt.solve(model).profit, rtol=1e-6)


@pytest.mark.parametrize(("solver", "status"), [("highs", "optimal"), ("clarabel", "feasible")])
def test_an_objective_without_profit_says_when_it_cannot_see_a_stake(solver, status):
    model = shop().with_constraints(promise=dcopt.ServiceLevel(min=0.5))
    part = dcopt.cvxpy.formulate(model, cuts=16)
    spend = cp.sum(cp.multiply(model.cost, part.level))
    plan = dcopt.refine(cp.Problem(cp.Minimize(spend), part.constraints), part, solver=solver)
    assert plan.status == status
    assert any("item 'screw'" in note for note in plan.notes) == (status == "feasible")
    seen = 2 if status == "optimal" else 1
    assert plan.levels[:seen, 0] == pytest.approx([100_000, 10][:seen], rel=1e-6)  # the medians


def lumpy():
    """Two packs of laptops cost 200,000. A third loses more than a few thousand screws that nobody wants."""
    table = {
        "item": ["laptop", "screw"],
        "channel": ["store", "store"],
        "price": [1500, 2],
        "cost": [1000, 1],
        "holding": [400, 0.5],
        "distribution": ["normal", "normal"],
        "mean": [200, 1],
        "sd": [5, 0.2],
        "case_pack": [100, 0],
        "min_order": [0, 1],
    }
    return dcopt.build(items=table, channels={"store": {"unmet": "lost"}}, discount=0.95)


def test_a_small_item_that_the_solver_left_far_too_high_is_mended(monkeypatch):
    model = lumpy().with_values({"items.laptop.store.price": 1.5e9, "items.laptop.store.cost": 1e9})
    part, solve, best = dcopt.cvxpy.formulate(model), Session.solve, dcopt.solve(model)

    def sloppy(session, gap):
        run = solve(session, gap)
        if session.parts[0].program.real_levels:
            part.level.value = np.array([part.level.value[0], [20]])
            return run._replace(gap=run.gap + 100 / session.money)
        return run

    monkeypatch.setattr(Session, "solve", sloppy)
    plan = dcopt.refine(cp.Problem(cp.Maximize(part.profit), part.constraints), part)
    assert plan.levels == pytest.approx(best.levels, rel=1e-3)


def spend(part):
    return 1000 * part.at("laptop", "store").level + part.at("screw", "store").level >= 203_000


@pytest.mark.parametrize("route", ["native", "highs", "pyomo", "refine-cvxpy", "refine-pyomo"])
@pytest.mark.parametrize("screws", [30, 3000])
def test_a_floor_is_made_up_with_a_cheap_item_far_above_its_demand(route, screws):
    model = lumpy().with_constraints(spend=dcopt.Budget(min=200_000 + screws))
    assert optimal(solved(route, model)).levels.ravel() == pytest.approx([200, screws])


@pytest.mark.parametrize("backend", ["cvxpy", "pyomo"])
def test_so_is_a_floor_in_a_function(backend):
    plan = optimal(dcopt.solve(lumpy(), backend=backend, constraints=spend))
    assert plan.levels.ravel() == pytest.approx([200, 3000])


@pytest.mark.parametrize("backend", ["cvxpy", "pyomo"])
def test_so_is_a_floor_in_a_users_program(backend):
    def refined(model):
        if backend == "cvxpy":
            part = dcopt.cvxpy.formulate(model, cuts=16)
            return dcopt.refine(cp.Problem(cp.Maximize(part.profit), [*part.constraints, spend(part)]), part)
        m = pyo.ConcreteModel()
        m.stock = dcopt.pyomo.formulate(model, cuts=16)
        m.goal, m.spend = pyo.Objective(expr=m.stock.profit, sense=pyo.maximize), pyo.Constraint(expr=spend(m.stock))
        return dcopt.refine(m, m.stock)

    assert optimal(refined(lumpy())).levels.ravel() == pytest.approx([200, 3000])
    assert optimal(refined(lumpy().with_values({"store.capacity": 5000}))).levels.ravel() == pytest.approx([200, 3000])


def test_a_fill_rate_can_draw_a_level_far_above_its_demand():
    """Screws on show sell themselves, which lifts the joint fill rate for less than spare laptops would."""
    table = {
        "item": ["laptop", "screw"],
        "channel": ["store", "store"],
        "price": [1500, 0.02],
        "cost": [1000, 0.01],
        "holding": [400, 0.02],
        "distribution": ["normal", "normal"],
        "mean": [20_000, 1],
        "sd": [5000, 0.2],
        "case_pack": [100, 0],
        "effect_store": [0, 0.1],
    }
    model = dcopt.build(items=table, channels={"store": {"unmet": "lost"}}, discount=0.95)
    model = model.with_constraints(fill=dcopt.FillRate(min=0.99, aggregate=True))
    plan = solved("highs", model)
    assert plan.levels[1, 0] > 1e4
    assert plan.profit == pytest.approx(optimal(solved("native", model)).profit, rel=1e-6)


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("route", ["highs", "pyomo", "refine-cvxpy", "refine-pyomo"])
def test_a_small_item_whose_cover_cannot_move_can_be_looked_at_closely(route):
    model = lumpy().with_values({"items.screw.store.stock_effect.store": 1, "items.screw.store.capacity": 7})
    assert optimal(solved(route, model)).levels.ravel() == pytest.approx([200, 7])


def far_floor(screw_holding):
    """A floor on spending takes one minimum order of laptops, or a hundred million times the demand for screws."""
    table = {"item": ["laptop", "screw"], "price": [2000, 2], "cost": [1000, 1], "holding": [400, screw_holding]}
    table |= {"value": [10, 1], "min_order": [100_000, 1]}
    keys = {"unmet": "lost", "base_demand": {"distribution": "constant"}}
    model = dcopt.build(discount=0.9, items=table, channels={"store": keys})
    return model.with_constraints(floor=dcopt.Budget(min=1e8))


@pytest.mark.parametrize("route", ["highs", "pyomo", "refine-cvxpy", "refine-pyomo"])
def test_a_floor_can_draw_a_minimum_order_any_distance(route):
    assert optimal(solved("native", far_floor(0))).levels.ravel() == pytest.approx([0, 1e8])
    assert solved(route, far_floor(0)).levels.ravel() == pytest.approx([0, 1e8])


@pytest.mark.parametrize("route", ["highs", "pyomo", "refine-cvxpy", "refine-pyomo"])
def test_it_does_not_where_that_costs_more(route):
    assert optimal(solved(route, far_floor(3))).levels.ravel() == pytest.approx([100_000, 1])
